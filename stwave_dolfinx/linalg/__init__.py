"""The linear systems of slabs and of single shifts. This package knows operators, but no forms.

`solvers.py` is the entry, and `operator.py` says what is solved. A solve goes from `systems`, which
splits it into shifted systems, to the method in `direct` or in `iterative`.
"""

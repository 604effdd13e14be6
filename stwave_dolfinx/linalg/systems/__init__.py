"""The linear systems of slabs and of single shifts, and what keeps them between solves."""

"""The discretisation in time. NumPy and SciPy only."""

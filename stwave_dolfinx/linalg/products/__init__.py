"""Products of matrices with several vectors at once."""

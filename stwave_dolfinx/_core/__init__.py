"""What all packages use: errors, checks, reductions, matrices, and the versions of DOLFINx."""

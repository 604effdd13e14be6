"""From forms to matrices, load vectors and point values, and the checks on those."""

"""The linear systems of a slab. Matrices only, no forms."""

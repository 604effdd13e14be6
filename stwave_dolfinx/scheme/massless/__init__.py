"""Dofs without mass, and the correction that they need at each vertex."""

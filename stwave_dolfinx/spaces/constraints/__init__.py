"""Linear constraints between dofs: from the mesh to equations, and from those to u = P û.

The constraints are solved for some dofs. Each matrix then becomes Pᴴ K P, and each load Pᴴ F. The
flux gets the factor phase⁻ᴴ, which is why the phase of a `Periodic` must be unitary. The row of a
periodic dof is its own functional, applied to the shifted basis. Every rank holds the boundary
facets and all these equations, but no field.
"""

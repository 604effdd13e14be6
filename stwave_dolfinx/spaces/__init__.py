"""Function spaces on meshes: their dofs, cells and point values, and the state vector."""

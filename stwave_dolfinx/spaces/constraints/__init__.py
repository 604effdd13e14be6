"""Linear constraints between dofs: from the mesh to equations, and from those to u = P û."""

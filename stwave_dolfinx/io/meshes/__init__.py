"""Meshes from Gmsh and XDMF files."""

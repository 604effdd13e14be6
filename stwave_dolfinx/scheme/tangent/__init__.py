"""How the slabs change with the controls."""

"""A problem at single frequencies: its operator T(σ), and the drives of a tone."""

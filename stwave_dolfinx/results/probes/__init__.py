"""What `Receivers` and `Integrals` measure in a slab, and how that changes with the controls."""

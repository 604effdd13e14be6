"""What records a march slab by slab, in memory that does not grow with it."""

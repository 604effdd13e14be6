"""One linear slab: the state at a vertex, the stage equations, and the stepper."""

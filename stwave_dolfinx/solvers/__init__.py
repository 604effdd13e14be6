"""The march, the Kronecker system, error control and the adjoint."""

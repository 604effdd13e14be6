"""Stabilised space-time Galerkin solver for M u″ + C u′ + A u = F(t), on FEniCSx."""

from stwave_dolfinx.solution.state import State

__all__ = ["State"]

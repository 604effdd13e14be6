"""Iterations for nonlinear equations, given their residual and a way to solve with a Jacobian."""

"""The modes T(σ) u = 0 of an operator T(σ) = Σ H_k(σ) K_k. See docs/method.md."""

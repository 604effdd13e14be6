"""All modes of a small problem, from LAPACK's eigenvalues of dense matrices."""

import numpy as np
import pytest
from scipy import linalg


def dense_sigmas(M, C, A, memory=None):
    """The σ of the modes with Q ≥ 1 of M u″ + C u′ + A u + K c z = 0, with z′ = a z + b u.

    The problem must have frequencies between about 1e-3 and 1e4.

    Args:
        memory: None, or K and the state space (a, b, c) of the rest of a transfer function.
    """
    n = len(M)
    K, a, b, c = memory or (M, np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)))
    # The history lives in the range of K. Outside of it, each pole would be an eigenvalue.
    rows = linalg.orth(K.conj().T, 1e-12).conj().T
    size = len(a) * len(rows)
    rates = np.block(
        [
            [np.zeros((n, n)), np.eye(n), np.zeros((n, size))],
            [-A, -C, -np.kron(c, K @ rows.conj().T)],
            [np.kron(b, rows), np.zeros((size, n)), np.kron(a, np.eye(len(rows)))],
        ]
    )
    inertia = linalg.block_diag(np.eye(n), M, np.eye(size))
    thetas = linalg.eigvals(linalg.solve(rates - inertia, inertia))
    sigmas = 1 + 1 / thetas[abs(thetas) > 1e-4]
    return sigmas[(sigmas.imag > 1e-3) & (sigmas.imag >= 2 * abs(sigmas.real))]


def sigmas_of(modes):
    return 2j * np.pi * modes.frequencies - modes.decay_rates


def assert_nearest(sigmas, expected, near=0.0, rtol=1e-8):
    """The σ are those of the expected ones whose frequencies are nearest, with all copies.

    As the manual says, a mode may be passed over if many are nearer in the complex plane.
    """
    expected = expected[np.argsort(abs(expected - 2j * np.pi * near))]
    is_due = np.isclose(expected[:, None], sigmas, rtol=rtol, atol=0).any(axis=1)
    is_due[: 2 * len(sigmas) + 10] = True
    expected = expected[is_due]
    assert (np.diff(sigmas.imag) >= 0).all()
    nearest = expected[np.argsort(abs(expected.imag - 2 * np.pi * near))[: len(sigmas)]]
    assert sigmas == pytest.approx(nearest[np.argsort(nearest.imag)], rel=rtol)

"""Terms that remember the past of u.

`energy()` counts the mass in the polynomial part of H, and the stiffness H(∞) if H is bounded. If H
is not, as for a Debye medium, it takes the larger of H(0) and the constant in the polynomial part.
So the energy is never negative for a passive term.
"""

from typing import Any

import ufl

from stwave_dolfinx.problem.checks.forms import checked_form
from stwave_dolfinx.temporal.transfer import checked_transfer


class Convolution:
    """The term `form(H(∂t) u, w)`, for a medium or a wall that depends on frequency.

    The polynomial part of H joins M, C and A. The rest remembers u from the start of the run on.

    Args:
        form: A bilinear form, on cells or on a boundary.
        transfer: The real rational function H(σ), which grows at most like σ²: a continuous
            `scipy.signal.lti`, `(numerator, denominator)` with the highest power first, or
            `(zeros, poles, gain)`.

    Raises:
        TypeError: An argument is of another kind.
        ValueError: H is not real, grows too fast, or has a pole in the right half-plane.

    Example:
        A relaxation with the time 0.1, which is H = σ / (σ + 10):

        >>> term = stw.Convolution(inner(grad(u), grad(w)) * dx, ([1, 0], [1, 10]))
    """

    # The attributes that must be the same on all ranks.
    _compared = ("form", "transfer")

    def __init__(self, form: ufl.Form, transfer: Any) -> None:
        self.form = checked_form("the form of a Convolution", form, rank=2)  # None if it is zero
        if _holds_symbols(transfer):
            raise TypeError(
                "transfer must hold plain numbers, not a Constant or another UFL expression. Put a "
                "factor into the form. For the gradient by a pole, see the manual on controls."
            )
        self.transfer = checked_transfer(transfer)

    def __repr__(self) -> str:
        return f"Convolution({len(self.transfer.poles)} poles)"


def _holds_symbols(coefficients: Any) -> bool:
    """Whether a UFL expression is among the user's coefficients, in nested lists of any depth."""
    if isinstance(coefficients, list | tuple):
        return any(map(_holds_symbols, coefficients))
    return isinstance(coefficients, ufl.core.expr.Expr)

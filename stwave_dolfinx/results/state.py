"""The state from which a march can go on."""

from dataclasses import dataclass, field
from typing import Any

from stwave_dolfinx._core import arguments
from stwave_dolfinx.scheme.slabs.history import StoredHistory
from stwave_dolfinx.spaces.blocks import (
    are_same,
    checked_functions,
    space_of,
    spaces_of,
)
from stwave_dolfinx.spaces.dofs import global_size


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A time `t`, with the value `u` and the velocity `v` at that time. Tied to no problem.

    For blocked forms, `u` and `v` are tuples of Functions. A state that a run produced also
    carries the history of its convolutions and its layer.

    Raises:
        TypeError, ValueError: `u` and `v` are not Functions on one space, or `t` is not finite.

    Example:
        Stop the string halfway, and let it go again:

        >>> held = stw.State(0.25, stw.solve(problem, time)(0.25), fem.Function(V))
        >>> stw.solve(problem, time, state=held).sample([0.5], [1.0]).round(3)
        array([[-0.5]])
    """

    t: float
    u: Any
    v: Any
    history: StoredHistory | None = field(init=False, default_factory=lambda: None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "t", arguments.finite("t", self.t))
        for name in "uv":
            object.__setattr__(self, name, checked_functions(name, getattr(self, name)))
        if not are_same(space_of(self.u), space_of(self.v)):
            raise ValueError("u and v of a State must be Functions on the same space.")

    def __repr__(self) -> str:
        return f"State(t={self.t:g}, dofs={sum(map(global_size, spaces_of(space_of(self.u))))})"


def with_history(state: State, history: StoredHistory | None) -> State:
    """The state, which now carries this history."""
    object.__setattr__(state, "history", history)
    return state

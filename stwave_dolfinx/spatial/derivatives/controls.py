"""The changes of the controls, from which all other changes follow."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import ZERO, Leaf, Variation, transpose, values
from stwave_dolfinx.problem.checks.controls import Control
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.derivatives.gradient import array_of
from stwave_dolfinx.spatial.derivatives.symbolic import UNITS
from stwave_dolfinx.temporal.records import sampling_of


class Controls:
    """The changes of all controls of a gradient or a tangent. Its methods are collective.

    A control's change is one flat row: a Function's local array, or else all the numbers of a
    Constant or a signal. The weights that such a row receives are this rank's part of the gradient.

    Args:
        directions: For a tangent, the change of each control. For a Function it is the owned dofs.
    """

    def __init__(
        self, comm: MPI.Comm, controls: Sequence[Control], directions: Sequence[NDArray] = ()
    ) -> None:
        self._comm = comm
        self._controls = controls
        self._changes: dict[int, NDArray] = {}
        for control, change in zip(controls, directions, strict=False):
            if isinstance(control, fem.Function):
                change = Layout(control.function_space).with_ghosts(change)
            self._changes[id(control)] = self._changes.get(id(control), 0) + change.reshape(1, -1)
        self._leaves = {id(c): Leaf(lambda c=c: self._changes[id(c)]) for c in controls}  # type: ignore[misc]
        self._lasting: list[tuple[Variation, Leaf]] = []

    def __iter__(self) -> Iterator[Any]:
        """Iterate over the controls that are Functions or Constants, each once."""
        return iter({id(c): c for c in self._controls if not sampling_of(c)}.values())

    def of(self, item: Any) -> Variation:
        """The change of any object, which is zero unless that object is a control."""
        return self._leaves.get(id(item), ZERO)

    def coordinates(self, constant: fem.Constant) -> Variation:
        """The change of a Constant as real numbers, of shape (entries * len(UNITS), 1)."""
        units = np.conj(UNITS)
        return self.of(constant).mapped(
            lambda x: np.outer(x, units).real.reshape(-1, 1),
            lambda w: (w.real.reshape(-1, len(units)) @ units)[None],
        )

    def signal(self, signal: Any) -> Callable[[NDArray], Variation] | None:
        """A function from times to a signal's change at them, of shape (times, channels).

        Returns None if the signal is no control.
        """
        if not self.of(signal) or (sampling := sampling_of(signal)) is None:
            return None
        rows = len(sampling.times)
        samples = self.of(signal).mapped(lambda x: x.reshape(rows, -1), lambda w: w.reshape(1, -1))
        coefficients = self.lasting(samples.passed(sampling.coefficients))

        def at(times: NDArray) -> Variation:
            basis = sampling.basis(times)
            return coefficients.mapped(lambda x: basis @ x, lambda w: basis.T @ w)

        return at

    def lasting(self, change: Variation) -> Variation:
        """Wrap a change for use in many slabs. It is evaluated once, and `settle` transposes it."""
        if not change:
            return change
        leaf = Leaf(cache(lambda: values([change])[0]))  # type: ignore[arg-type]
        self._lasting.append((change, leaf))
        return leaf

    def settle(self) -> None:
        """Pass the weights of the `lasting` changes on to the controls. Those changes then end."""
        while self._lasting:
            change, leaf = self._lasting.pop()
            transpose([(change, leaf.weights)])

    def gradients(self) -> list[fem.Function | NDArray]:
        """The gradient for each control, as a Function on its space or an array of its shape.

        Its real and imaginary parts are the derivatives by those parts of the control's numbers.
        """
        return [self._gradient(control) for control in self._controls]

    def _gradient(self, control: Control) -> fem.Function | NDArray:
        """Sum over the ranks the weights that one control has received."""
        local = np.zeros(shape_of(control), SCALAR)
        if (weights := self._leaves[id(control)].weights) is not None:
            local += weights.conj().reshape(local.shape)
        if not isinstance(control, fem.Function):
            return reduce(self._comm, local)
        layout = Layout(control.function_space)
        return layout.function(layout.summed(local), name="gradient")


def shape_of(control: Control) -> tuple[int, ...]:
    """The shape of a control's numbers on this rank. A Function's include its ghosts."""
    if sampling := sampling_of(control):
        return sampling.shape
    return array_of(control).shape if isinstance(control, fem.Function) else control.ufl_shape

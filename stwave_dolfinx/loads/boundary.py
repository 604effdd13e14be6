"""The constrained dofs and their values."""

from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.changes import differ
from stwave_dolfinx._core.collective import any_rank, on_all_ranks
from stwave_dolfinx._core.expressions import contains
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.loads.sampling import SampledField
from stwave_dolfinx.loads.separation import time_factors
from stwave_dolfinx.loads.term import TimePart
from stwave_dolfinx.loads.ufl_signals import as_signal
from stwave_dolfinx.problem.compiling.compiler import Compiler
from stwave_dolfinx.problem.dirichlet import Dirichlet, dofs_of, space_of_bc
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.interpolation import Interpolant
from stwave_dolfinx.temporal.polynomials import gauss, projected_derivative


class Condition:
    """One boundary condition of either kind, ready to be evaluated. Making one is collective.

    Args:
        as_complex: Whether its value may be complex in a real build too, as that of a drive.

    Attributes:
        dofs: The owned dofs that it constrains, in the state vector.
        block_dofs: The same dofs in the numbering of their block.
        places: Where the values that a call gives lie in a local vector with ghosts.
        factors: The factors of its value that depend on t alone.
        is_callable: Whether its value is a Python callable.
    """

    def __init__(
        self,
        compiler: Compiler,
        layout: Layout,
        name: str,
        bc: Dirichlet | fem.DirichletBC,
        *,
        as_complex: bool = False,
    ) -> None:
        chosen = dofs_of(bc)
        if not any_rank(layout.comm, len(chosen)):
            raise ValueError(f"{name} selects no dof on any rank.")
        # A rank may have chosen a ghost that its owner did not.
        root = space_of_bc(bc, layout.space)
        self.dofs = np.flatnonzero(layout.marked(layout.local_dofs(root, chosen)))
        self.block_dofs = self.dofs - layout.owned[layout.block_of(root)].start
        self._size = dofs.local_size(root)
        self.places = layout.local_dofs(root, np.arange(self._size))
        self._bc: Any = bc
        self._interpolant = None
        self.depends_on_time = self.is_callable = False
        self.factors = []
        if isinstance(bc, Dirichlet):
            value, space = bc.value, bc.space
            cells = np.flatnonzero(np.isin(dofs.cell_dofs(space), self.block_dofs).any(axis=1))
            self._interpolant = Interpolant(
                compiler,
                f"the value of {name}",
                value,
                space,
                cells.astype(np.int32),
                timed=bc.takes_time,
                as_complex=as_complex,
            )
            if isinstance(value, ufl.core.expr.Expr):
                self.depends_on_time = contains(value, compiler.t)
                self.factors = time_factors([value], compiler.t)
            else:
                self.depends_on_time = bc.takes_time
                self.is_callable = callable(value)

    def __call__(self, t: float) -> NDArray:
        """The values at a time, on all local dofs of the block.

        Only those on and next to the constrained dofs are set.
        """
        if self._interpolant is not None:
            return self._interpolant(t)
        values = np.zeros(self._size, SCALAR)
        self._bc.set(values)
        return values


class Boundary:
    """All conditions together, with their coefficients as they are now. Methods are collective.

    Args:
        constrained: The owned dofs of the conditions, and further ones, which are zero.
        t: The Constant that stands for time, if there is one.
        shots: The number of shots that the vectors hold side by side.

    Attributes:
        dofs, is_stated: The constrained dofs that this rank owns, and which have a condition.
        values: The values on them as a function of time.
        depends_on_time: Whether any value depends on time.
    """

    def __init__(
        self, comm: MPI.Comm, conditions: list[Condition], constrained: NDArray, t: Any, shots: int
    ) -> None:
        self._comm = comm
        self._conditions = conditions
        self.dofs = constrained
        self._single_dofs = constrained // shots
        stated = np.concatenate([np.empty(0, int), *(c.dofs for c in conditions)])
        self.is_stated = np.isin(self._single_dofs, stated)
        self.depends_on_time = any(condition.depends_on_time for condition in conditions)
        places = [
            np.searchsorted(self._single_dofs[::shots], condition.dofs) for condition in conditions
        ]
        count = len(self.dofs) // shots
        with on_all_ranks(self._comm):
            constants = [None if c.depends_on_time else c(0.0)[c.block_dofs] for c in conditions]
        self._constants = constants

        def evaluate(time: float) -> NDArray:
            values = np.zeros(count, SCALAR)
            for condition, place, fixed in zip(conditions, places, constants, strict=True):
                values[place] = condition(time)[condition.block_dofs] if fixed is None else fixed
            return np.repeat(values, shots)

        factors = [as_signal(factor, t) for c in conditions for factor in c.factors]
        self.values = SampledField("a Dirichlet value", self._comm, evaluate, factors)

    def at(self, t: float) -> NDArray:
        """The values on `dofs` at a time."""
        with on_all_ranks(self._comm):
            return self.values(t)

    def steady_callable_has_changed(self) -> bool:
        """Whether a callable of x alone now gives other values."""
        pairs = zip(self._conditions, self._constants, strict=True)
        steady = [(c, fixed) for c, fixed in pairs if c.is_callable and fixed is not None]
        with on_all_ranks(self._comm):
            now = [condition(0.0)[condition.block_dofs] for condition, _ in steady]
        return differ(self._comm, [fixed for _, fixed in steady], now)

    def time_part(self) -> TimePart:
        """The values as a function of time."""
        if self.depends_on_time:
            return TimePart(self.values.at)
        return TimePart(lambda times: np.ones((len(times), 1)), self.at(0.0)[None])

    def moving_conditions(self) -> NDArray:
        """For each condition that depends on time, a row that marks its part of `dofs`."""
        moving = [np.isin(self._single_dofs, c.dofs) for c in self._conditions if c.depends_on_time]
        return np.array(moving, bool).reshape(len(moving), len(self.dofs))

    def sample_times(self, start: float, end: float) -> NDArray:
        """Times all over a run, and ever closer to its start, where a wavelet may be."""
        fractions = np.append(gauss(16)[0], 2 ** -np.arange(0.25, 30, 0.25))
        return start + (end - start) * (fractions if self.depends_on_time else fractions[:1])

    def magnitudes(self, start: float, end: float, local_size: int) -> NDArray:
        """The largest magnitude of the values over a run, as a local vector with ghosts.

        It is taken at the `sample_times`, on the cells at the boundary.
        """
        sizes = np.zeros(local_size)
        with on_all_ranks(self._comm):
            for t, condition in product(self.sample_times(start, end), self._conditions):
                values = np.nan_to_num(abs(condition(t)), posinf=0)
                sizes[condition.places] = np.maximum(sizes[condition.places], values)
        return sizes

    def derivative(self, first: NDArray, start: float, end: float, degree: int) -> NDArray:
        """The Legendre coefficients of dg/dτ up to degree + 3, from the values of g alone.

        Args:
            first: The values at the slab's start.
        """
        # Large offsets would cancel in the integration by parts, so it takes g − first.
        modes = self.values.modes(start, end, degree).copy()
        modes[0] -= first
        return projected_derivative(0 * first, modes, self.at(end) - first)

"""The continuous velocity, which needs solves with the mass matrix."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx.linalg.anderson import FieldTest, anderson
from stwave_dolfinx.linalg.block_solver import BlockSolver
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.scheme.data import Start
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.spatial.nonlinear import Point

_VELOCITY_RTOL, _MOST_JACOBIANS = 1e-13, 8


class VelocityRecovery:
    """Finds velocities on demand, once for each vertex. All methods are collective.

    Of the operators it keeps only the mass.
    """

    def __init__(
        self, operators: Operators, start: Start, solvers: LinearSolvers, info: Info
    ) -> None:
        self._mass, self._terms, self._start = operators.mass, operators.nonlinear, start
        self._given, self._massless = operators.given, operators.massless.dofs
        self._block = operators.operator.of_matrix(
            operators.first["mass"], operators.free & ~self._massless
        )
        self._solvers, self._info, self._symmetry = solvers, info, operators.symmetry
        self._solver: BlockSolver | None = None
        self._known: WeakKeyDictionary[VertexState, dict[bool, NDArray]] = WeakKeyDictionary()

    def release(self) -> None:
        """Free the factorisation of the mass, unless it is the user's."""
        self._solvers.finish()

    def _solve(self, momentum: NDArray) -> NDArray:
        if self._solver is None:
            solver = self._solvers.for_block("mass", self._block, self._info)
            is_regular = False
            with suppress(IterationFailed):  # a regular mass takes few iterations
                is_regular = solver.is_regular()
            if not is_regular:
                raise Singular(
                    "The mass matrix is singular on the dofs that have mass, so the momentum does "
                    "not determine the velocity, the energy or the state. The values of u are not "
                    "affected. Is the quadrature_degree of the mass too low for the element?"
                )
            self._solver = solver
        return self._solver.solve(momentum)

    def at(self, state: VertexState, after: bool = False) -> NDArray:
        """The velocity that has the state's momentum, by formula (10) of docs/method.md.

        Args:
            after: The side of the vertex, where a mass that changes in time may jump.
        """
        terms, known = self._terms, self._known.setdefault(state, {})
        after = after and terms is not None and terms.momentum_varies
        if after not in known:
            velocity, rhs = np.zeros(len(state.u), SCALAR), state.momentum
            velocity[self._given] = state.given
            if terms and terms.has_momentum:
                guess = Point(self._start.beside(state.t, after), state.u, velocity)
                known[after] = self._iterated(guess, rhs)
            else:
                if any_rank(self._mass.comm, velocity.any()):
                    rhs = rhs - self._mass @ velocity
                known[after] = velocity + self._solve(rhs)
        return known[after]

    def _iterated(self, point: Point, momentum: NDArray) -> NDArray:
        """The v with M v + m(u, v, t) = momentum. The Jacobian is renewed if it has to be."""
        terms, velocity = self._terms, point.v
        assert terms is not None
        mass = self._block.matrices[0].diagonal
        units = np.where(self._massless | (mass == 0), 1, abs(mass)) ** -0.5
        test = FieldTest(self._block, units, velocity, _VELOCITY_RTOL)

        def correct(v: NDArray) -> NDArray:
            missing = momentum - self._mass @ v - terms.momentum(point._replace(v=v))
            is_lost = any_rank(self._mass.comm, not np.isfinite(missing).all())
            return np.full_like(v, np.nan) if is_lost else self._solve(missing)

        for _ in range(_MOST_JACOBIANS):
            with np.errstate(all="ignore"):
                velocity, errors = anderson(correct, velocity, test, 40)
            if errors is None:
                return velocity
            matrices = terms.linearised({"mass": self._mass}, point._replace(v=velocity))
            if matrices is None:
                break
            self._block = self._block.of_matrix(
                self._symmetry.mark(matrices["mass"]), self._block.free
            )
            self._solver = None
        raise NotConverged(
            f"No velocity has the momentum at t = {point.t:.9g}. The mass and the derivative of "
            "momentum by v must together stay positive."
        )

    @fair_threads()
    def modes(self, slab: SlabPolynomial) -> NDArray:
        """The Legendre coefficients of the velocity on a slab, one row each."""
        # Multiples of L_p and L_(p+1) take ∂u/∂t to the velocities at the two ends.
        ends = np.array([self.at(slab.first, after=True), self.at(slab.last)])
        first, last = (ends - slab.derivative([0.0, 1.0])) * ~self._massless / 2
        first = (-1) ** slab.degree * first
        lower = slab.tableau.derivative_modes @ slab.stage_derivatives
        return np.vstack([lower, last + first, last - first])

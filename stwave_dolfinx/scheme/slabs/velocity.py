"""The continuous velocity, which needs solves with the mass matrix."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import all_finite, any_rank
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import ZERO, Dofs, Variation, as_map
from stwave_dolfinx.linalg.nonlinear.anderson import anderson, solve_linear
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.scheme.data import Start
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.tangent.variations import Changes, StateVariation
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.tableau import GaussTableau

_VELOCITY_RTOL, _MOST_JACOBIANS = 1e-13, 8


class VelocityRecovery:
    """Finds velocities on demand, once for each vertex. All methods are collective.

    Of the operators it keeps only the mass.
    """

    def __init__(
        self, operators: Operators, start: Start, solvers: LinearSolvers, info: Info
    ) -> None:
        self._mass, self._terms, self._start = operators.mass, operators.nonlinear, start
        self._kinematic_dofs, self._massless = operators.kinematic_dofs, operators.massless.dofs
        self._shots, single = operators.shots, operators.single or operators
        self._block = single.pencil.of_matrix(
            single.linearised["mass"], single.free & ~single.massless.dofs
        )
        self._solvers, self._info, self._symmetry = solvers, info, operators.symmetry
        self._solver: ShiftSolver | None = None
        self._known: WeakKeyDictionary[VertexState, dict[bool, NDArray]] = WeakKeyDictionary()

    def release(self) -> None:
        """Free the factorisation of the mass, unless it is the user's."""
        self._solvers.finish()

    def _solve(self, momentum: NDArray, transposed: bool = False) -> NDArray:
        if self._solver is None:
            solver = self._solvers.for_single_shifts("mass", self._block, self._info)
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
        return self._solver.solve(momentum, transposed, shots=self._shots)

    def _solve_row(self, rows: NDArray, transposed: bool) -> NDArray:
        return self._solve(rows[0], transposed)[None]

    def at(self, state: VertexState, after: bool = False) -> NDArray:
        """The velocity that has the state's momentum, by formula (10) of docs/method.md.

        Args:
            after: The side of the vertex, where a mass that changes in time may jump.
        """
        terms, known = self._terms, self._known.setdefault(state, {})
        after = after and terms is not None and terms.momentum_varies
        if after not in known:
            velocity, rhs = np.zeros(len(state.u), SCALAR), state.momentum
            velocity[self._kinematic_dofs] = state.kinematic_velocity
            if terms and terms.has_momentum:
                guess = PhasePoint(self._start.beside(state.t, after), state.u, velocity)
                known[after] = self._iterated(guess, rhs)
            else:
                if any_rank(self._mass.comm, velocity.any()):
                    rhs = rhs - self._mass @ velocity
                known[after] = velocity + self._solve(rhs)
        return known[after]

    def _iterated(self, point: PhasePoint, momentum: NDArray) -> NDArray:
        """The v with M v + m(u, v, t) = momentum. The Jacobian is renewed if it has to be."""
        terms, velocity = self._terms, point.v
        assert terms is not None
        test = self._test(velocity)

        def correct(v: NDArray) -> NDArray:
            missing = momentum - self._mass @ v - terms.momentum(point._replace(v=v))
            is_lost = not all_finite(self._mass.comm, missing)
            return np.full_like(v, np.nan) if is_lost else self._solve(missing)

        for _ in range(_MOST_JACOBIANS):
            with np.errstate(all="ignore"):
                velocity, errors = anderson(correct, velocity, test, 40)
            if errors is None:
                return velocity
            if not self._renew(point._replace(v=velocity)):
                break
        raise NotConverged(
            f"No velocity has the momentum at t = {point.t:.9g}. The mass and the derivative of "
            "momentum by v must together stay positive."
        )

    def _test(self, velocity: NDArray) -> FieldTest:
        mass = self._block.matrices[0].diagonal
        units = np.where(self._massless | (mass == 0), 1, abs(mass)) ** -0.5
        return FieldTest(self._block, units, velocity, _VELOCITY_RTOL)

    def _renew(self, point: PhasePoint) -> bool:
        """Go on with the Jacobian at a point, if that is finite."""
        assert self._terms is not None
        if matrices := self._terms.linearised({"mass": self._mass}, point):
            mass = self._symmetry.mark(matrices["mass"])
            self._block, self._solver = self._block.of_matrix(mass, self._block.free), None
        return bool(matrices)

    def variation(
        self, state: VertexState, change: StateVariation, changes: Changes, after: bool = False
    ) -> Variation:
        """The change of what `at` gives."""
        terms, given = (
            self._terms,
            change.kinematic_velocity.spread(self._kinematic_dofs, len(state.u)),
        )
        rhs = change.momentum - changes.matrix("mass", lambda: self.at(state, after)[None])
        rhs -= given.through(self._mass)
        if not (terms and terms.has_momentum):
            return given + rhs.passed(self._solve_row)
        point = PhasePoint(self._start.beside(state.t, after), state.u, self.at(state, after))
        rhs -= terms.variation("m", [point], change.u, given, changes.controls)
        product = as_map(
            lambda v: v.through(self._mass) + terms.variation("m", [point], ZERO, v, None)
        )

        def preconditioners() -> Iterator[Callable]:
            yield self._solve_row
            if self._renew(point):
                yield self._solve_row

        def solve(x: NDArray, transposed: bool) -> NDArray:
            test = self._test(0 * point.v)
            return solve_linear(product, x, transposed, preconditioners(), test, state.t)

        return given + rhs.passed(solve)

    @fair_threads()
    def modes(self, slab: SlabPolynomial, dofs: Dofs = slice(None)) -> NDArray:
        """The Legendre coefficients of the velocity on a slab, on some dofs, one row each."""
        first, last = self.at(slab.first, after=True), self.at(slab.last)
        d = slab.stage_derivatives[:, dofs]
        return self.modes_from(slab.tableau, d, first[None, dofs], last[None, dofs], dofs)

    def modes_from(self, tableau: GaussTableau, d: Any, first: Any, last: Any, dofs: Dofs) -> Any:
        """The same from the stage derivatives and the velocities at the ends, or their changes."""
        # Multiples of L_p and L_(p+1) take ∂u/∂t to the velocities at the two ends.
        p, has_mass = tableau.degree, ~self._massless[dofs]
        first = has_mass * (first - tableau.lagrange([0.0]) @ d)
        last = has_mass * (last - tableau.lagrange([1.0]) @ d)
        top = np.eye(p + 2)[:, p:] @ np.array([[(-1) ** p, 1], [-((-1) ** p), 1]]) / 2
        return (
            np.eye(p + 2, p) @ tableau.derivative_modes @ d + top[:, :1] @ first + top[:, 1:] @ last
        )

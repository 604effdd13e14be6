"""The continuous velocity, which needs solves with the mass matrix."""

from contextlib import suppress
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.errors import IterationFailed, NotConverged, Singular
from stwave_dolfinx._core.info import Info
from stwave_dolfinx._core.machine import fair_threads
from stwave_dolfinx._core.matrix import SCALAR
from stwave_dolfinx._core.variation import ZERO, Dofs, Variation, as_map
from stwave_dolfinx.linalg.nonlinear.anderson import anderson
from stwave_dolfinx.linalg.nonlinear.convergence import FieldTest, Outcome, correction
from stwave_dolfinx.linalg.nonlinear.ladder import climb, solve_linearised
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.linalg.systems.shift_solver import ShiftSolver
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.start import Start
from stwave_dolfinx.scheme.tangent.variations import Changes, StateVariation
from stwave_dolfinx.spatial.nonlinear import PhasePoint
from stwave_dolfinx.temporal.tableau import GaussTableau

# The limits of the iteration that a nonlinear momentum needs.
_RTOL = 1e-13
_MOST_ITERATIONS = 40  # with one Jacobian
_MOST_RENEWALS = 7

Rows = TypeVar("Rows", NDArray, Variation)


class VelocityRecovery:
    """Finds velocities on demand, once for each vertex. All methods are collective.

    A stored solution holds on to it, so of the operators it keeps only the mass.
    """

    def __init__(
        self, operators: Operators, start: Start, solvers: LinearSolvers, info: Info
    ) -> None:
        self._mass = operators.mass
        self._terms = operators.nonlinear
        self._symmetry = operators.symmetry
        self._kinematic_dofs = operators.kinematic_dofs
        self._massless = operators.massless.dofs
        self._shots = operators.shots
        self._start = start
        self._solvers = solvers
        self._info = info
        single = operators.single or operators
        # The derivative of the momentum by the velocity, on the free dofs that have mass.
        self._jacobian = single.pencil.of_matrix(
            single.linearised["mass"], single.free & ~single.massless.dofs
        )
        self._solver: ShiftSolver | None = None
        self._known: WeakKeyDictionary[VertexState, dict[bool, NDArray]] = WeakKeyDictionary()

    def release(self) -> None:
        """Free the factorisation of the mass, unless the user's solver keeps it."""
        self._solvers.finish()

    def at(self, state: VertexState, after: bool = False) -> NDArray:
        """The velocity that has the state's momentum, by formula (10) of docs/method.md.

        Args:
            after: The side of the vertex, where a mass that changes in time may jump.
        """
        terms = self._terms
        known = self._known.setdefault(state, {})
        after = after and terms is not None and terms.momentum_varies
        if after not in known:
            velocity = np.zeros(len(state.u), SCALAR)
            velocity[self._kinematic_dofs] = state.kinematic_velocity
            if terms and terms.has_momentum:
                guess = PhasePoint(self._start.beside(state.t, after), state.u, velocity)
                known[after] = self._iterate(guess, state.momentum)
            else:
                rhs = state.momentum
                if any_rank(self._mass.comm, velocity.any()):
                    rhs = rhs - self._mass @ velocity
                known[after] = velocity + self._solve(rhs)
        return known[after]

    def variation(
        self, state: VertexState, change: StateVariation, changes: Changes, after: bool = False
    ) -> Variation:
        """The change of the velocity at a vertex, given the change of its state."""
        terms = self._terms
        kinematic = change.kinematic_velocity.spread(self._kinematic_dofs, len(state.u))
        rhs = change.momentum - changes.matrix("mass", lambda: self.at(state, after)[None])
        rhs -= kinematic.through(self._mass)
        if not (terms and terms.has_momentum):
            return kinematic + rhs.passed(self._solve_row)
        point = PhasePoint(self._start.beside(state.t, after), state.u, self.at(state, after))
        rhs -= terms.variation("m", [point], change.u, kinematic, changes.controls)
        product = as_map(
            lambda v: v.through(self._mass) + terms.variation("m", [point], ZERO, v, None)
        )

        def solve(row: NDArray, transposed: bool) -> NDArray:
            return solve_linearised(
                product,
                row,
                transposed,
                self._test(np.zeros_like(point.v)),
                state.t,
                solve_frozen=self._solve_row,
                renew=lambda: self._renew(point),
            )

        return kinematic + rhs.passed(solve)

    @fair_threads()
    def modes(self, slab: SlabPolynomial, dofs: Dofs = slice(None)) -> NDArray:
        """The Legendre coefficients of a slab's velocity, as the array (degree + 2, dofs)."""
        first, last = self.at(slab.first, after=True), self.at(slab.last)
        d = slab.stage_derivatives[:, dofs]
        return self.modes_from(slab.tableau, d, first[None, dofs], last[None, dofs], dofs)

    def modes_from(
        self, tableau: GaussTableau, d: Rows, first: Rows, last: Rows, dofs: Dofs
    ) -> Rows:
        """The Legendre coefficients of a slab's velocity on some dofs, or their change.

        Args:
            d: The stage derivatives, as the array (degree, dofs).
            first, last: The velocities at the two vertices, as arrays (1, dofs).
        """
        # Multiples of L_p and L_(p+1) take ∂u/∂t to the velocities at the two ends.
        p = tableau.degree
        has_mass = ~self._massless[dofs]
        first = has_mass * (first - tableau.lagrange([0.0]) @ d)
        last = has_mass * (last - tableau.lagrange([1.0]) @ d)
        top = np.eye(p + 2)[:, p:] @ np.array([[(-1) ** p, 1], [-((-1) ** p), 1]]) / 2
        return (
            np.eye(p + 2, p) @ tableau.derivative_modes @ d + top[:, :1] @ first + top[:, 1:] @ last
        )

    def _checked_solver(self) -> ShiftSolver:
        """The solver of the Jacobian. On first use it is set up, and a singular mass raises."""
        if self._solver is None:
            solver = self._solvers.for_single_shifts("mass", self._jacobian, self._info)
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
        return self._solver

    def _solve(self, momentum: NDArray, transposed: bool = False) -> NDArray:
        """Solve with the Jacobian for a vector of owned dofs."""
        return self._checked_solver().solve(momentum, transposed, shots=self._shots)

    def _solve_row(self, row: NDArray, transposed: bool) -> NDArray:
        """Solve with the Jacobian for an array (1, owned dofs)."""
        return self._solve(row[0], transposed)[None]

    def _iterate(self, guess: PhasePoint, momentum: NDArray) -> NDArray:
        """The v with M v + m(u, v, t) = momentum, at the u and the t of the guess."""
        terms = self._terms
        assert terms is not None
        test = self._test(guess.v)

        def correct(v: NDArray) -> NDArray:
            residual = momentum - self._mass @ v - terms.momentum(guess._replace(v=v))
            return correction(test.comm, self._solve, residual)

        def iterate(outcome: Outcome) -> Outcome:
            return anderson(correct, outcome.x, test, _MOST_ITERATIONS)

        def renew(v: NDArray) -> bool:
            is_renewed = self._renew(guess._replace(v=v))
            self._checked_solver()
            return is_renewed

        # The ladder would take a singular mass for a failed iteration, so it is checked first.
        self._checked_solver()
        outcome = climb(test.untested(guess.v), iterate, renew, iterate, None, _MOST_RENEWALS)
        if not outcome.has_converged:
            raise NotConverged(
                f"No velocity has the momentum at t = {guess.t:.9g}. The mass and the derivative "
                "of momentum by v must together stay positive."
            )
        return outcome.x

    def _test(self, offset: NDArray) -> FieldTest:
        """The test of a velocity's corrections, in units in which each dof has the same mass."""
        mass = self._jacobian.matrices[0].diagonal
        units = np.where(self._massless | (mass == 0), 1, abs(mass)) ** -0.5
        return FieldTest(self._jacobian, units, offset, _RTOL)

    def _renew(self, point: PhasePoint) -> bool:
        """Take the Jacobian at a point if it is finite there, and return whether it is."""
        assert self._terms is not None
        matrices = self._terms.linearised({"mass": self._mass}, point)
        if matrices is None:
            return False
        mass = self._symmetry.mark(matrices["mass"])
        self._jacobian = self._jacobian.of_matrix(mass, self._jacobian.free)
        self._solver = None
        return True

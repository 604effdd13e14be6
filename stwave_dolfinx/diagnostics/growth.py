"""Whether a run holds more energy than it was given. See docs/method.md."""

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.scheme.data import Data
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.spatial.nonlinear import PhasePoint

# A check costs about half a slab, so it is made once in so many.
_PERIOD = 32
# Warn if this fraction of the energy has no source. A layer is only nearly passive.
_EXCESS, _EXCESS_WITH_LAYER = 0.25, 0.5
# The work may be off by this fraction of all that has gone to and fro.
_SLACK = 0.01
# Without a balance, warn if every field gains this factor while the data less than double.
_GAIN = 1e4


class GrowthCheck:
    """Looks at the slabs of one march, and has one warning at most. All methods are collective."""

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators, self._count, self._reached = operators, 0, data.start.point.t
        terms, operator = operators.nonlinear, operators.pencil
        damping = operators.damping if len(operator.fields) == 1 else None
        is_symmetric = all(K.is_symmetric or K is damping for K in operators.linear_pencil.matrices)
        # A term that integrates u has no energy at rest.
        rates = [
            abs(pole) * t.transfer.rate for t in operators.convolutions for pole in t.transfer.poles
        ]
        integrates = min(rates, default=np.inf) * data.start.time_scale < 1e-6
        self._measure: _Balance | _Sizes | None = None
        if (
            operator.is_real
            and is_symmetric
            and not integrates
            and not any_rank(operators.comm, (operators.massless.dofs & operators.free).any())
            and not (terms and terms.has_momentum)
        ):
            self._measure = _Balance(operators, data)
        elif not (terms and (terms.varies or terms.has_force)):  # which may feed the motion
            self._measure = _Sizes(operators, data)

    def see(self, result: StepResult, is_last: bool) -> str:
        """Take the next slab, or pass over one that was seen. Returns any warning."""
        slab = result.slab
        if self._measure is None or slab.last.t <= self._reached:
            return ""
        self._count, self._reached = self._count + 1, slab.last.t
        with np.errstate(all="ignore"):
            self._measure.add(result)
            finding = (is_last or self._count % _PERIOD == 0) and self._measure.finding(slab)
        if not finding:
            return ""
        self._measure = None
        return f"the run grows: at t = {slab.last.t:.6g}, {finding}. {self._causes()}"

    def _causes(self) -> str:
        operators, causes = self._operators, []
        if operators.forms.layer:
            causes.append(
                "The likely cause is the layer of pml. Some guided waves grow in it, as in soft "
                "soil on rock or in a plate. Give the PML a sponge of 0.05 or more."
            )
        if operators.convolutions:
            causes.append(
                "A convolution may not be passive: Im H(2πi f) must be at least zero at all "
                "frequencies, also outside the band of a fit."
            )
        if operators.nonlinear and operators.nonlinear.energies:
            causes.append(
                "The slabs may not resolve a potential, as in contact by a stiff penalty. Use a "
                "smoother one, more time_points, shorter slabs or a smaller rtol."
            )
        return " ".join(
            [*causes, "Check also that no damping is negative, and the signs of the forms."]
        )


class _Balance:
    """A lower bound of the energy, against an upper bound of the start's and the data's."""

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators, self._data, layer = operators, data, operators.forms.layer
        terms, mass = operators.nonlinear, abs(operators.mass.diagonal)
        self._inside = ~layer.deep_dofs if layer else np.ones(len(mass), bool)
        self._inverse_mass = np.divide(operators.free, mass, out=0 * mass, where=mass > 0)
        self._load_weights = self._inverse_mass[data.load.support]
        # A potential is part of the energy if it is all of f. Otherwise f counts as a load.
        is_plain = terms and terms.is_conservative and not data.boundary.depends_on_time
        self._potential = terms if is_plain else None
        self._start: NDArray | None = None
        self._inner_stiffness: LinearMap | None = None
        self._boundary_weights: tuple[float, NDArray] = 0.0, mass
        # This rank's parts: the work, its magnitudes, and what may add to the root of the energy.
        self._work = self._traffic = self._kicks = self._most_work = 0.0

    def add(self, result: StepResult) -> None:
        slab, moments = result.slab, result.load_moments
        operators, d, p = self._operators, slab.stage_derivatives, slab.degree
        if self._start is None:
            self._start = self._first_energy(slab.first)
        work = 0.0
        if result.forces and not self._potential:
            velocities = operators.free * [point.v for point in result.forces.points]
            work = -np.vdot(result.forces.weights[:, None] * velocities, result.forces.values).real
        if moments is not None:
            velocity = slab.tableau.derivative_modes @ d[:, self._data.load.support]
            work += np.vdot(velocity, moments[:p]).real
            # The top mode works on the part of the velocity that u′ lacks.
            self._kicks += 2 * p * np.vdot(moments[p] * self._load_weights, moments[p]).real ** 0.5
        if self._data.boundary.depends_on_time:
            if self._boundary_weights[0] != slab.length:
                diagonal = operators.linear_pencil.diagonal(slab.length)
                self._boundary_weights = slab.length, abs(diagonal[operators.constrained])
            self._kicks += (
                2 * (abs(d[:, operators.constrained]) ** 2 @ self._boundary_weights[1]).max() ** 0.5
            )
        self._work += work
        self._traffic += abs(work)

    def finding(self, slab: SlabPolynomial) -> str:
        assert self._start is not None
        operators, u = self._operators, np.ascontiguousarray(slab.last.u)
        momentum = np.ascontiguousarray(slab.last.momentum)
        # Cauchy and Schwarz bound the kinetic energy without a solve, by any velocity.
        guesses = np.array([slab.derivative(1.0), self._inverse_mass * momentum])
        guesses *= operators.free & self._inside
        squares = (guesses.conj() * operators.mass.apply_to_each(guesses)).sum(axis=1).real
        local = [
            *squares,
            *guesses.conj() @ momentum,
            np.vdot(self._inside * u, self._static_force(u)) / 2,
            self._potential_at(slab.last),
            rounding_of(abs(u) ** 2 @ operators.stiffness.row_sums),
            self._work,
            self._traffic,
            self._kicks,
        ]
        sums = reduce(operators.comm, np.array(local, complex))
        kinetic = np.nan_to_num(abs(sums[2:4]) ** 2 / sums[:2].real / 2, posinf=0).max()
        elastic, potential, noise, work, traffic, kicks = sums[4:].real
        self._most_work, potential = max(self._most_work, work), potential - self._start[1]
        given = self._start[0] + self._most_work
        given += 2 * abs(given) ** 0.5 * kicks + kicks**2 + _SLACK * traffic + noise

        def is_too_much(elastic: float) -> bool:
            bound = _EXCESS_WITH_LAYER if operators.forms.layer else _EXCESS
            size = kinetic + abs(elastic) + abs(potential)
            return kinetic + elastic + potential - given > bound * size

        if operators.forms.layer and is_too_much(elastic):  # now it pays to leave the layer out
            if self._inner_stiffness is None:
                self._inner_stiffness = operators.forms.of_energy(at_rest=True)[1]
            elastic = reduce(operators.comm, np.vdot(u, self._inner_stiffness @ u).real) / 2
        if not is_too_much(elastic):
            return ""
        return (
            f"it holds an energy of {kinetic + elastic + potential:.3g} or more, but its start and "
            f"its data have put in {given:.3g} at most"
        )

    def _static_force(self, u: NDArray) -> NDArray:
        """With H(0), which a passive term stores at least."""
        force = self._operators.stiffness @ u
        for term in self._operators.convolutions:
            if factor := term.transfer.at_rest():
                force[term.dofs] += factor * (term.block @ u[term.dofs])
        return force

    def _first_energy(self, state: VertexState) -> NDArray:
        """The most that the linear terms and their history hold at the start; the potential."""
        operators, v = self._operators, self._data.start.point.v
        twice = (np.vdot(v, state.momentum) + np.vdot(state.u, self._static_force(state.u))).real
        for term, history in zip(operators.history.terms, state.history, strict=True):
            if any_rank(operators.comm, history.any()):
                parts = term.transfer.denominator[:, None] * history
                square = np.vdot(parts, term.block.apply_to_each(parts))
                twice += 2 * term.depth * term.transfer.largest_stiffness() * abs(square)
        return reduce(operators.comm, [twice / 2, self._potential_at(state)])

    def _potential_at(self, state: VertexState) -> float:
        if self._potential is None:
            return 0.0
        self._potential.move_to(PhasePoint(state.t, state.u, 0 * state.u))
        forms = [part for f in self._potential.energies for part in self._operators.forms.inside(f)]
        return float(sum(form.local_value() for form in forms).real)


class _Sizes:
    """Each field against its own past, where energy and work may be in different units."""

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators, self._data, layer = operators, data, operators.forms.layer
        self._fields = operators.pencil.fields & (~layer.deep_dofs if layer else True)
        self._inputs: list[NDArray | float] = [0.0, 0.0]  # of the load and of the boundary values
        self._given = self._reference = np.zeros(0)

    def add(self, result: StepResult) -> None:
        slab, moments = result.slab, result.load_moments
        if moments is not None:
            self._inputs[0] += abs(moments).sum(axis=0)
        if self._data.boundary.depends_on_time:
            rates = slab.stage_derivatives[:, self._operators.constrained]
            self._inputs[1] += slab.length * abs(rates).sum(axis=0)
        if not self._reference.size:
            self.finding(slab)

    def finding(self, slab: SlabPolynomial) -> str:
        operators, u, fields = self._operators, slab.last.u, self._operators.pencil.fields
        places = self._data.load.support, operators.constrained
        local = [
            (fields[:, at] * x).sum(axis=1) for at, x in zip(places, self._inputs, strict=True)
        ]
        kinetic = abs(operators.mass.diagonal) * (slab.tableau.b @ abs(slab.stage_derivatives) ** 2)
        noise = rounding_of(abs(u) ** 2 * abs(operators.stiffness.diagonal))
        forces = operators.stiffness.apply_to_each(fields * u)
        local += [self._fields @ kinetic, self._fields @ noise]
        local.append((self._fields * u.conj() * forces).sum(axis=1).real)
        *given, kinetic, noise, elastic = reduce(operators.comm, local)
        sizes = kinetic + abs(elastic)
        if not self._reference.size or (np.array(given) > 2 * self._given).any():
            self._given, self._since = np.array(given), slab.last.t
            self._reference = np.maximum(self._reference, sizes) if self._reference.size else sizes
        has_size = sizes > noise
        gains = sizes[has_size] / (self._reference + noise)[has_size]
        if not (gains.size and gains.min() > _GAIN):
            return ""
        return (
            f"each field holds at least {gains.min():.0e} times as much as it did up to t = "
            f"{self._since:.6g}, although the data have added little since"
        )

"""Whether a run holds more energy than it was given. See docs/method.md.

Each slab adds the work of the load from its moments, and that of any force f. That sum is compared
with a lower bound of the energy. The kinetic energy is at least |zᴴ M v|² / (2 zᴴ M z) for any z,
so no solve with M is needed. The layer is left out. Moving boundary values, and the top mode of a
load, are bounded by what they can add to the root of the energy.
"""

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

# The number of slabs between two checks, each of which costs about half a slab.
_PERIOD = 32
# A run grows if this fraction of the energy has no source. A layer is only nearly passive.
_EXCESS, _EXCESS_WITH_LAYER = 0.25, 0.5
# The work may be off by this fraction of the sum of its magnitudes on all slabs.
_SLACK = 0.01
# Without a balance, a run grows if every field gains this factor while the data less than double.
_GAIN = 1e4


class GrowthCheck:
    """Finds, at most once, that the solution of a march grows without a source.

    All methods are collective.
    """

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators = operators
        self._count = 0
        self._reached = data.start.point.t
        nonlinear, pencil = operators.nonlinear, operators.pencil
        damping = operators.damping if len(pencil.fields) == 1 else None
        is_symmetric = all(K.is_symmetric or K is damping for K in operators.linear_pencil.matrices)
        # A term that integrates u has no energy at rest.
        rates = [
            abs(pole) * t.transfer.rate for t in operators.convolutions for pole in t.transfer.poles
        ]
        integrates = min(rates, default=np.inf) * data.start.time_scale < 1e-6
        self._measure: _EnergyBalance | _FieldSizes | None = None
        has_energy_balance = (
            pencil.is_real
            and is_symmetric
            and not integrates
            and not any_rank(operators.comm, (operators.massless.dofs & operators.free).any())
            and not (nonlinear and nonlinear.has_momentum)
        )
        may_feed_the_motion = nonlinear and (nonlinear.varies or nonlinear.has_force)
        if has_energy_balance:
            self._measure = _EnergyBalance(operators, data)
        elif not may_feed_the_motion:
            self._measure = _FieldSizes(operators, data)

    def see(self, result: StepResult, is_last: bool) -> str:
        """Look at a slab, unless it was seen before. Returns an error's message, or ""."""
        slab = result.slab
        if self._measure is None or slab.last.t <= self._reached:
            return ""
        self._count += 1
        self._reached = slab.last.t
        with np.errstate(all="ignore"):
            self._measure.add(result)
            is_due = is_last or self._count % _PERIOD == 0
            finding = self._measure.finding(slab) if is_due else ""
        if not finding:
            return ""
        self._measure = None
        return f"the run grows: at t = {slab.last.t:.6g}, {finding}. {self._causes()}"

    def _causes(self) -> str:
        """The sentences of the message that name the likely causes of growth in this problem."""
        operators = self._operators
        causes = []
        if layer := operators.forms.layer:
            sponge = max(2 * (layer.pml.sponge or 0), 0.2)
            causes.append(
                "The likely cause is the layer of pml. Some guided waves grow in it, as in soft "
                f"soil on rock or in a plate. Give the PML sponge={sponge:g}, and start again: the "
                "last of the finished slabs are spoiled."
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


class _EnergyBalance:
    """Compares a lower bound of the energy with an upper bound of what was supplied."""

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators = operators
        self._data = data
        layer = operators.forms.layer
        terms = operators.nonlinear
        mass = abs(operators.mass.diagonal)
        self._inside = ~layer.deep_dofs if layer else np.ones(len(mass), bool)
        self._inverse_mass = np.divide(operators.free, mass, out=0 * mass, where=mass > 0)
        self._load_weights = self._inverse_mass[data.load.support]
        # A potential is part of the energy if it is all of f. Otherwise f counts as a load.
        is_plain = terms and terms.is_conservative and not data.boundary.depends_on_time
        self._potential = terms if is_plain else None
        self._start: NDArray | None = None
        self._inner_stiffness: LinearMap | None = None
        # The latest slab length, and the diagonal of its system on the constrained dofs.
        self._boundary_weights: tuple[float, NDArray] = 0.0, mass
        # This rank's parts of the work, of the sum of its magnitudes on the slabs, and of what may
        # add to the root of the energy.
        self._work = self._gross_work = self._kicks = 0.0
        self._most_work = 0.0  # of all ranks together

    def add(self, result: StepResult) -> None:
        """Add the work that the data do on a slab."""
        slab, moments = result.slab, result.load_moments
        operators = self._operators
        d = slab.stage_derivatives
        p = slab.degree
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
            squares = abs(d[:, operators.constrained]) ** 2 @ self._boundary_weights[1]
            self._kicks += 2 * squares.max() ** 0.5
        self._work += work
        self._gross_work += abs(work)

    def finding(self, slab: SlabPolynomial) -> str:
        """Describe the excess of energy at the end of a slab, or return "" if there is none."""
        assert self._start is not None
        first_energy, first_potential = self._start
        operators = self._operators
        u = np.ascontiguousarray(slab.last.u)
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
            self._gross_work,
            self._kicks,
        ]
        sums = reduce(operators.comm, np.array(local, complex))
        kinetic = np.nan_to_num(abs(sums[2:4]) ** 2 / sums[:2].real / 2, posinf=0).max()
        elastic, potential, noise, work, gross_work, kicks = sums[4:].real
        self._most_work = max(self._most_work, work)
        potential -= first_potential
        supplied = first_energy + self._most_work
        supplied += 2 * abs(supplied) ** 0.5 * kicks + kicks**2 + _SLACK * gross_work + noise

        def is_too_much(elastic: float) -> bool:
            bound = _EXCESS_WITH_LAYER if operators.forms.layer else _EXCESS
            size = kinetic + abs(elastic) + abs(potential)
            return kinetic + elastic + potential - supplied > bound * size

        if operators.forms.layer and is_too_much(elastic):  # now it pays to leave the layer out
            if self._inner_stiffness is None:
                matrices = operators.forms.of_energy(operators.matrix_free, at_rest=True)
                self._inner_stiffness = matrices[1]
            elastic = reduce(operators.comm, np.vdot(u, self._inner_stiffness @ u).real) / 2
        if not is_too_much(elastic):
            return ""
        return (
            f"it holds an energy of {kinetic + elastic + potential:.3g} or more, but its start and "
            f"its data have put in {supplied:.3g} at most"
        )

    def _static_force(self, u: NDArray) -> NDArray:
        """The force at rest of the stiffness and convolutions, (A + Σ H(0) K) u, on owned dofs.

        A passive convolution stores at least the energy of H(0) K.
        """
        force = self._operators.stiffness @ u
        for term in self._operators.convolutions:
            if factor := term.transfer.at_rest():
                force[term.dofs] += factor * (term.block @ u[term.dofs])
        return force

    def _first_energy(self, state: VertexState) -> NDArray:
        """The energies at the start: an upper bound for the linear terms, and the potential.

        The bound includes what the history of the terms holds.
        """
        operators, v = self._operators, self._data.start.point.v
        twice = (np.vdot(v, state.momentum) + np.vdot(state.u, self._static_force(state.u))).real
        for term, history in zip(operators.history.terms, state.history, strict=True):
            if any_rank(operators.comm, history.any()):
                parts = term.transfer.denominator[:, None] * history
                square = np.vdot(parts, term.block.apply_to_each(parts))
                twice += 2 * term.depth * term.transfer.largest_stiffness() * abs(square)
        return reduce(operators.comm, [twice / 2, self._potential_at(state)])

    def _potential_at(self, state: VertexState) -> float:
        """This rank's part of the nonlinear potential, or zero if its force counts as a load."""
        if self._potential is None:
            return 0.0
        self._potential.move_to(PhasePoint(state.t, state.u, 0 * state.u))
        forms = [part for f in self._potential.energies for part in self._operators.forms.inside(f)]
        return float(sum(form.local_value() for form in forms).real)


class _FieldSizes:
    """Compares the size of each field with its earlier size.

    It serves where energy and work may be in different units.
    """

    def __init__(self, operators: Operators, data: Data) -> None:
        self._operators = operators
        self._data = data
        layer = operators.forms.layer
        self._fields = operators.pencil.fields & (~layer.deep_dofs if layer else True)
        self._inputs: list[NDArray | float] = [0.0, 0.0]  # of the load and of the boundary values
        self._reference_inputs = self._reference_sizes = np.zeros(0)

    def add(self, result: StepResult) -> None:
        """Add the magnitudes of a slab's data. The first slab also sets the reference sizes."""
        slab, moments = result.slab, result.load_moments
        if moments is not None:
            self._inputs[0] += abs(moments).sum(axis=0)
        if self._data.boundary.depends_on_time:
            rates = slab.stage_derivatives[:, self._operators.constrained]
            self._inputs[1] += slab.length * abs(rates).sum(axis=0)
        if not self._reference_sizes.size:
            self.finding(slab)

    def finding(self, slab: SlabPolynomial) -> str:
        """Describe the growth up to the end of a slab, or return "" if there is none.

        The reference sizes are renewed whenever the sum of some data has doubled.
        """
        operators = self._operators
        u = slab.last.u
        fields = operators.pencil.fields
        places = self._data.load.support, operators.constrained
        local = [
            (fields[:, at] * x).sum(axis=1) for at, x in zip(places, self._inputs, strict=True)
        ]
        kinetic = abs(operators.mass.diagonal) * (slab.tableau.b @ abs(slab.stage_derivatives) ** 2)
        noise = rounding_of(abs(u) ** 2 * abs(operators.stiffness.diagonal))
        forces = operators.stiffness.apply_to_each(fields * u)
        local += [self._fields @ kinetic, self._fields @ noise]
        local.append((self._fields * u.conj() * forces).sum(axis=1).real)
        *inputs, kinetic, noise, elastic = reduce(operators.comm, local)
        sizes = kinetic + abs(elastic)
        if not self._reference_sizes.size or (np.array(inputs) > 2 * self._reference_inputs).any():
            self._reference_inputs = np.array(inputs)
            self._since = slab.last.t
            earlier = self._reference_sizes
            self._reference_sizes = np.maximum(earlier, sizes) if earlier.size else sizes
        has_size = sizes > noise
        gains = sizes[has_size] / (self._reference_sizes + noise)[has_size]
        if not (gains.size and gains.min() > _GAIN):
            return ""
        return (
            f"each field holds at least {gains.min():.0e} times as much as it did up to t = "
            f"{self._since:.6g}, although the data have added little since"
        )

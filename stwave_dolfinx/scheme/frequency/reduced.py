"""The equations of a tone on a reduced basis, with an estimate of their error.

docs/method.md has the formulas, under "Tones".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import largest, reduce
from stwave_dolfinx._core.rounding import EPSILON, random_signs
from stwave_dolfinx.linalg.basis import Basis
from stwave_dolfinx.linalg.products.dense import large_times
from stwave_dolfinx.linalg.projected import DenseSolver
from stwave_dolfinx.linalg.scaling import Scaling
from stwave_dolfinx.scheme.frequency.drive import Drive
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator

# A norm is estimated from so many random complex vectors.
_SAMPLES = 4
# Such an estimate is seldom off by this factor.
_SAFETY = 3.0
# The basis has all modes near a frequency if it leaves this fraction of one mode's random load.
_MISSING_MODE = 3e-3
# A correction that is at most this multiple of the estimate of its rounding cannot get smaller.
_ROUNDING = 10.0
# Parts of a field whose equations differ in size by more than this factor count as two fields.
_CONTRAST = 1e6
# So many products with the matrices share one reading of the basis.
_ROWS_AT_ONCE = 32
# Rounding hides what further terms of a Taylor series would add to the basis.
_TERMS = 8


class Trial(NamedTuple):
    """The reduced solution at one frequency, and the verdict on it.

    Attributes:
        coordinates: The answers to the drive and to the random load in the basis, (2, vectors).
        lacks_answer: Whether the basis must grow for the answer to the drive.
        lacks_modes: Whether it must grow for the answer to the random load.
        is_accurate: Whether the tolerance is met. If it is not, and the basis has no need to grow,
            then rounding is in the way.
    """

    frequency: float
    coordinates: NDArray[np.complex128]
    lacks_answer: bool
    lacks_modes: bool
    is_accurate: bool


class _Anchor(NamedTuple):
    """The σ₀ at which T is factorised, and the sizes of T there.

    Attributes:
        weights: The factor of each matrix in T(σ₀), (terms,).
        scaling: The factors that free T(σ₀) from the units of its fields.
        row_factors, units: A typical one of those for each field's equations, and for its dofs.
            Both are arrays (fields,).
    """

    sigma: complex
    weights: NDArray
    scaling: Scaling
    row_factors: NDArray
    units: NDArray


@dataclass
class _Projection:
    """The equations on the basis V, multiplied from the left by a few distributed rows W.

    Attributes:
        matrices: Each W K V, as the array (terms, rows, vectors).
        shapes: W times this rank's shapes of the drive, (rows, shapes).
        random_load: W times the random load, (rows,).
    """

    matrices: NDArray
    shapes: NDArray
    random_load: NDArray

    def loads(self, comm: MPI.Comm, amplitudes: NDArray) -> NDArray:
        """W times the drive with these amplitudes and the random load, (2, rows). Collective."""
        return np.array([reduce(comm, large_times(self.shapes, amplitudes)), self.random_load])


class ReducedModel:
    """Galerkin's equations Vᴴ T(σ) V y = Vᴴ F on a basis that grows. All methods are collective.

    The basis grows by solves at one σ₀ at a time, which is called the anchor. They give the Taylor
    series of the answer there, and corrections T(σ₀)⁻¹ r of residuals r. The model also answers a
    random load. So it holds each mode nearby, even one that the drive hardly excites.

    Args:
        rtol: The tolerance for each field, relative to its norm at each frequency.
        frequency: A typical one, at which the sizes of the dofs' equations are compared.
    """

    # `move_anchor` sets all of these, and must be called first.
    _anchor: _Anchor
    _sketch: NDArray  # the rows Zᵀ, (fields × samples, owned dofs)
    _sketched: _Projection  # with W = Zᵀ
    _random_units: NDArray  # the `units` of the anchor at which the random load was drawn
    _anchor_samples: NDArray  # Vᴴ T(σ₀) V times random vectors, (fields, samples, vectors)
    _noise: NDArray  # loads like the rounding of T u, (2, owned dofs)
    _reduced_noise: NDArray  # their coordinates, (2, vectors)
    _noise_norms: NDArray  # the norms of their corrections, (fields,)

    def __init__(self, T: FrequencyOperator, drive: Drive, rtol: float, frequency: float) -> None:
        self._T = T
        self._drive = drive
        self._rtol = rtol
        pencil = replace(T.pencil, fields=_split_by_contrast(T, 2j * np.pi * frequency))
        self._fields = pencil.fields & pencil.free
        self._field_norms = pencil.field_norms
        dtype = float if pencil.is_real else complex
        self.basis = Basis(T.comm, pencil.fields, dtype)
        self._reduced = _Projection(  # with W = Vᴴ
            matrices=np.zeros((len(pencil.terms), 0, 0), dtype),
            shapes=np.zeros((0, drive.shapes.shape[0]), dtype),
            random_load=np.zeros(0),
        )
        self._random_load = np.zeros(0)
        self._own_draws = np.random.default_rng([1, T.comm.rank])
        self._shared_draws = np.random.default_rng(0)
        self._white_noise = _samples(self._own_draws, T.layout.size, count=2)

    def move_anchor(self, sigma: complex, frequencies: NDArray) -> None:
        """Factorise at a new anchor σ₀, and add the answer's Taylor series there to the basis.

        It also finds the sketch Z = T(σ₀)⁻ᵀ Ω, for random vectors Ω in each field. Then Zᵀ r
        tells the norm of a correction without a solve.

        Args:
            sigma: The anchor, which must lie off the imaginary axis.
            frequencies: Rising ones around it, at which the drive may be read.
        """
        T = self._T
        scaling = T.scaling(sigma)
        counts = reduce(T.comm, self._fields.sum(axis=1))
        logarithms = reduce(T.comm, np.log(scaling) @ self._fields.T)
        row_factors, units = np.exp(logarithms / counts.clip(1))
        self._anchor = _Anchor(sigma, T.weights(sigma), scaling, row_factors, units)
        if not len(self.basis):
            self._random_units = units
            white = self._own_draws.normal(size=T.layout.size) * (units @ self._fields)
            self._random_load = T.pencil.free * (T.pencil.matrices[0] @ white)
        samples = _samples(self._own_draws, T.layout.size)
        self._sketch = T.solve(
            sigma, np.vstack([field * samples for field in self._fields]), transposed=True
        )
        self._sketched = _Projection(
            matrices=self._left_products(self._sketch),
            shapes=self._sketch @ self._drive.shapes.T,
            random_load=reduce(T.comm, self._sketch @ self._random_load),
        )
        terms = self._series(frequencies)
        self._estimate_rounding(sigma, terms[0])
        self._add(terms)

    def _series(self, frequencies: NDArray) -> NDArray:
        """The first terms of the answer's Taylor series at the anchor, (terms, owned dofs)."""
        T = self._T
        anchor = self._anchor.sigma
        step = abs(2j * np.pi * frequencies - anchor).max()
        loads = self._drive.series(frequencies, anchor, step, _TERMS)
        weights = [transfer.series(anchor, step, _TERMS) for transfer in T.transfers]
        terms = np.zeros((_TERMS, T.layout.size), complex)
        for order, load in enumerate(loads):
            for matrix, series in zip(T.pencil.matrices, weights, strict=True):
                if depth := len(np.trim_zeros(series[1 : order + 1], "b")):
                    load -= matrix @ (series[depth:0:-1] @ terms[order - depth : order])
            terms[order] = T.solve(anchor, load)
        return terms

    def trial(self, frequency: float, weights: NDArray) -> Trial:
        """Solve the reduced equations at a frequency, where T has these weights, and judge that."""
        comm = self._T.comm
        basis = self.basis
        sigma = 2j * np.pi * frequency
        amplitudes = self._drive.amplitudes(frequency)
        solve = DenseSolver(self._at(weights), self._anchor.row_factors[basis.field_of])
        coordinates = solve(self._reduced.loads(comm, amplitudes))

        loads = self._sketched.loads(comm, amplitudes)
        residuals = loads - coordinates @ (self._sketched.matrices.T @ weights)
        corrections, random_corrections = self._sketched_norms(residuals)
        missing = abs(sigma**2 - self._anchor.sigma**2) * random_corrections / self._random_units
        lacks_modes = not np.linalg.norm(missing) <= _MISSING_MODE

        # The error is T(σ)⁻¹ T(σ₀) times the correction, whose direction is not known.
        samples = np.vstack([(self._anchor_samples.T @ corrections).T, self._reduced_noise])
        squares = basis.field_norms(solve(samples)) ** 2
        errors = _SAFETY * np.sqrt(squares[:_SAMPLES].sum(axis=0) + corrections**2)
        rounding = self._total(np.sqrt(squares[_SAMPLES:].sum(axis=0)))
        sizes = basis.field_norms(coordinates[0])
        noise = self._total(sizes) * self._noise_norms
        is_settled = (errors <= self._rtol * sizes).all()
        if not is_settled and (corrections <= _ROUNDING * noise).all():
            is_settled = True
            rounding *= max(self._total(corrections) / self._total(noise), 1)
        # The ranks must agree, even if their processors round differently.
        faults = [not is_settled, lacks_modes, not rounding <= self._rtol]
        lacks_answer, lacks_modes, is_spoilt = (reduce(comm, np.array(faults, int)) > 0).tolist()
        is_accurate = not (lacks_answer or lacks_modes or is_spoilt)
        return Trial(frequency, coordinates, lacks_answer, lacks_modes, is_accurate)

    def improve(self, trial: Trial) -> None:
        """Add to the basis the corrections that a trial needs."""
        T = self._T
        sigma = 2j * np.pi * trial.frequency
        is_needed = np.array([trial.lacks_answer, trial.lacks_modes])
        loads = np.array([self._drive.load(trial.frequency), self._random_load])[is_needed]
        fields = self.basis.combined(trial.coordinates[is_needed])
        forces = zip(T.weights(sigma), T.pencil.products(fields), strict=True)
        corrections = T.solve(self._anchor.sigma, loads - sum(w * force for w, force in forces))
        if trial.lacks_answer:
            self._estimate_rounding(sigma, fields[0] + corrections[0])
        self._add(corrections)

    def _add(self, solutions: NDArray) -> None:
        """Add solutions at the anchor to the basis, with what their multipliers need."""
        self._extend(solutions)
        if self._T.operators.massless.has_constraints:
            self._extend(self._supremisers(solutions))
        self._prepare_estimates()

    def _supremisers(self, vectors: NDArray) -> NDArray:
        """The motions that the multipliers in some vectors push, (vectors, owned dofs).

        All solutions obey the constraints, so their equations alone leave a multiplier open.
        """
        T = self._T
        massless = T.operators.massless.dofs
        anchor = self._anchor
        factors = ~massless * anchor.scaling.rows * anchor.scaling.columns
        return np.array([factors * T.apply(abs(anchor.sigma), massless * x) for x in vectors])

    def _extend(self, vectors: NDArray) -> None:
        """Extend the basis by some vectors, and all that is projected on it."""
        T = self._T
        old = len(self.basis)
        new = self.basis.extend(vectors)
        if not len(new):
            return
        reduced, sketched = self._reduced, self._sketched
        on_basis, on_sketch = [], []
        for products in self._products(new):
            on_basis.append(self.basis.coordinates(products))
            on_sketch.append(reduce(T.comm, large_times(products, self._sketch.T)))
        shape = len(T.pencil.terms), len(new), -1
        columns = np.concatenate(on_basis).reshape(shape)
        is_hermitian = T.pencil.is_real and T.pencil.is_symmetric
        reduced.matrices = np.pad(reduced.matrices, [(0, 0), (0, len(new)), (0, len(new))])
        reduced.matrices[:, old:] = columns if is_hermitian else self._left_products(new.conj())
        reduced.matrices[:, :, old:] = columns.swapaxes(1, 2)
        reduced.shapes = np.vstack([reduced.shapes, new.conj() @ self._drive.shapes.T])
        new_loads = reduce(T.comm, new.conj() @ self._random_load)
        reduced.random_load = np.append(reduced.random_load, new_loads)
        sketched_columns = np.concatenate(on_sketch).reshape(shape)
        sketched.matrices = np.dstack([sketched.matrices, sketched_columns.swapaxes(1, 2)])

    def _products(self, x: NDArray, transposed: bool = False) -> Iterator[NDArray]:
        """Yield each K or Kᵀ times the rows of x, with those of several matrices in one array."""
        # The pencil overwrites each product with the next one.
        products = map(np.array, self._T.pencil.products(x, transposed))
        while some := list(islice(products, max(_ROWS_AT_ONCE // len(x), 1))):
            yield np.concatenate(some)

    def _left_products(self, x: NDArray) -> NDArray:
        """xᵀ K V for each matrix K and each row of x, as the array (terms, rows, vectors)."""
        parts = [self.basis.coordinates(p.conj()).conj() for p in self._products(x, True)]
        return np.concatenate(parts).reshape(len(self._T.pencil.terms), len(x), len(self.basis))

    def _at(self, weights: NDArray) -> NDArray:
        """The reduced matrix for some weights of the terms. It is real if it can be."""
        terms, count, _ = self._reduced.matrices.shape
        by_entry = self._reduced.matrices.reshape(terms, count**2).T
        factors = weights if weights.imag.any() else weights.real
        return large_times(by_entry, factors).reshape(count, count)

    def _prepare_estimates(self) -> None:
        """Multiply the anchor's reduced matrix by random vectors, and project the noise."""
        field_of = self.basis.field_of
        samples = _samples(self._shared_draws, len(field_of))
        in_fields = samples * (field_of == np.arange(len(self._fields))[:, None, None])
        self._anchor_samples = in_fields @ self._at(self._anchor.weights).T
        self._reduced_noise = self.basis.coordinates(self._noise)

    def _estimate_rounding(self, sigma: complex, u: NDArray) -> None:
        """Draw the noise: loads like the rounding of T(σ) u, for a u of this shape and size 1."""
        T = self._T
        u = u / (self._total(self._field_norms(u)) or 1.0)
        terms = abs(T.apply(sigma, random_signs(T.comm, len(u)) * abs(u)))
        self._noise = EPSILON * terms * self._white_noise
        sketched = reduce(T.comm, self._noise @ self._sketch.T)
        self._noise_norms = np.hypot.reduce(self._sketched_norms(sketched))

    def _sketched_norms(self, sketched: NDArray) -> NDArray:
        """The norm of each field of a correction, from an array (..., rows of the sketch)."""
        return np.hypot.reduce(abs(sketched).reshape(*sketched.shape[:-1], -1, _SAMPLES), axis=-1)

    def _total(self, norms: NDArray) -> float:
        """One norm for all fields, in which their parts compare as their energies do."""
        return float(np.hypot.reduce(norms / self._anchor.units))


def _split_by_contrast(T: FrequencyOperator, sigma: complex) -> NDArray[np.bool_]:
    """The fields, with the very stiff part of each as a field of its own, (fields, owned dofs).

    In one vector with the rest, the rounding of that part would drown the reduced equations.
    """
    rows, columns = T.scaling(sigma)
    pivots = 1 / (rows * columns)
    parts = []
    for field in T.pencil.fields:
        own = pivots[field & T.pencil.free]
        least = reduce(T.comm, own.min(initial=np.inf), MPI.MIN)
        most = largest(T.comm, own)
        if most > _CONTRAST * least:
            is_stiff = pivots > np.sqrt(least) * np.sqrt(most)
            parts += [field & is_stiff, field & ~is_stiff]
        else:
            parts.append(field)
    return np.array(parts)


def _samples(generator: np.random.Generator, size: int, count: int = _SAMPLES) -> NDArray:
    """Random complex rows Ω, (count, size), for which |Ω x|² has the mean |x|²."""
    return generator.normal(scale=(2 * count) ** -0.5, size=(count, size, 2)).view(complex)[..., 0]

"""The equations of a tone on a reduced basis, with an estimate of their error.

docs/method.md has the formulas, under "Tones".
"""

from collections.abc import Iterator
from dataclasses import replace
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
from stwave_dolfinx.scheme.frequency.drive import Drive
from stwave_dolfinx.scheme.frequency.operator import FrequencyOperator

# A norm is estimated from so many random complex vectors. That is seldom off by this factor.
_SAMPLES, _SAFETY = 4, 3.0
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
        coordinates: Those of the answers to the drive and to the random load, (2, vectors).
        needs: Whether the basis must grow for the drive, and whether for the random load, (2,).
        is_accurate: Whether the tolerance is met. If it is not, and the basis has no need to grow,
            then rounding is in the way.
    """

    frequency: float
    coordinates: NDArray[np.complex128]
    needs: NDArray[np.bool_]
    is_accurate: bool


class ReducedModel:
    """Galerkin's equations Vᴴ T(σ) V y = Vᴴ F on a basis that grows. All methods are collective.

    The basis grows by solves at one σ₀ at a time, which is called the anchor. They give the Taylor
    series of the answer there, and corrections T(σ₀)⁻¹ r of residuals r. The model also answers a
    random load. So it holds each mode nearby, even one that the drive hardly excites.

    Args:
        rtol: The tolerance for each field, relative to its norm at each frequency.
        frequency: A typical one, at which the sizes of the dofs' equations are compared.
    """

    def __init__(self, T: FrequencyOperator, drive: Drive, rtol: float, frequency: float) -> None:
        self._T = T
        self._drive = drive
        self._rtol = rtol
        pencil = replace(T.pencil, fields=_split_by_contrast(T, 2j * np.pi * frequency))
        self._fields = pencil.fields & pencil.free
        self._field_norms = pencil.field_norms
        dtype = float if pencil.is_real else complex
        self.basis = Basis(T.comm, pencil.fields, dtype)
        self._matrices = np.zeros((len(pencil.terms), 0, 0), dtype)  # each Vᴴ K V
        self._shapes = np.zeros((0, drive.shapes.shape[0]), dtype)  # this rank's part of Vᴴ shapes
        self._random_load = np.zeros(0)
        self._reduced_random_load = np.zeros(0)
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
        self._anchor = sigma
        self._anchor_weights = T.weights(sigma)
        self._scaling = T.scaling(sigma)
        counts = reduce(T.comm, self._fields.sum(axis=1))
        # A typical factor for the equations of each field, and for its dofs.
        logarithms = reduce(T.comm, np.log(self._scaling) @ self._fields.T)
        self._row_factors, self._units = np.exp(logarithms / counts.clip(1))
        if not len(self.basis):
            self._random_units = self._units
            white = self._own_draws.normal(size=T.layout.size) * (self._units @ self._fields)
            self._random_load = T.pencil.free * (T.pencil.matrices[0] @ white)
        samples = _samples(self._own_draws, T.layout.size)
        self._sketch = T.solve(sigma, np.vstack([f * samples for f in self._fields]), True)
        self._sketched_matrices = self._left_products(self._sketch)
        self._sketched_shapes = self._sketch @ self._drive.shapes.T
        self._sketched_random_load = reduce(T.comm, self._sketch @ self._random_load)
        terms = self._series(frequencies)
        self._estimate_rounding(sigma, terms[0])
        self._add(terms)

    def _series(self, frequencies: NDArray) -> NDArray:
        """The first terms of the answer's Taylor series at the anchor, (terms, owned dofs)."""
        T = self._T
        step = abs(2j * np.pi * frequencies - self._anchor).max()
        loads = self._drive.series(frequencies, self._anchor, step, _TERMS)
        weights = [transfer.series(self._anchor, step, _TERMS) for transfer in T.transfers]
        terms = np.zeros((_TERMS, T.layout.size), complex)
        for order, load in enumerate(loads):
            for matrix, series in zip(T.pencil.matrices, weights, strict=True):
                if depth := len(np.trim_zeros(series[1 : order + 1], "b")):
                    load -= matrix @ (series[depth:0:-1] @ terms[order - depth : order])
            terms[order] = T.solve(self._anchor, load)
        return terms

    def trial(self, frequency: float, weights: NDArray) -> Trial:
        """Solve the reduced equations at a frequency, where T has these weights, and judge that."""
        comm, basis = self._T.comm, self.basis
        sigma = 2j * np.pi * frequency
        amplitudes = self._drive.amplitudes(frequency)
        solve = DenseSolver(self._at(weights), self._row_factors[basis.field_of])
        load = reduce(comm, large_times(self._shapes, amplitudes))
        coordinates = solve(np.array([load, self._reduced_random_load]))

        loads = [reduce(comm, self._sketched_shapes @ amplitudes), self._sketched_random_load]
        residuals = loads - coordinates @ (self._sketched_matrices.T @ weights)
        corrections, random_corrections = self._sketched_norms(residuals)
        missing = abs(sigma**2 - self._anchor**2) * random_corrections / self._random_units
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
        verdict = reduce(comm, np.array(faults, int)) > 0
        return Trial(frequency, coordinates, verdict[:2], not verdict.any())

    def improve(self, trial: Trial) -> None:
        """Add to the basis the corrections that a trial needs."""
        T = self._T
        sigma = 2j * np.pi * trial.frequency
        loads = np.array([self._drive.load(trial.frequency), self._random_load])[trial.needs]
        fields = self.basis.combined(trial.coordinates[trial.needs])
        forces = zip(T.weights(sigma), T.pencil.products(fields), strict=True)
        corrections = T.solve(self._anchor, loads - sum(w * force for w, force in forces))
        if trial.needs[0]:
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
        factors = ~massless * self._scaling.rows * self._scaling.columns
        return np.array([factors * T.apply(abs(self._anchor), massless * x) for x in vectors])

    def _extend(self, vectors: NDArray) -> None:
        """Extend the basis by some vectors, and all that is projected on it."""
        T = self._T
        old = len(self.basis)
        new = self.basis.extend(vectors)
        if not len(new):
            return
        parts, sketched = [], []
        for products in self._products(new):
            parts.append(self.basis.coordinates(products))
            sketched.append(reduce(T.comm, large_times(products, self._sketch.T)))
        shape = len(self._matrices), len(new), -1
        columns = np.concatenate(parts).reshape(shape)
        is_hermitian = T.pencil.is_real and T.pencil.is_symmetric
        self._matrices = np.pad(self._matrices, [(0, 0), (0, len(new)), (0, len(new))])
        self._matrices[:, old:] = columns if is_hermitian else self._left_products(new.conj())
        self._matrices[:, :, old:] = columns.swapaxes(1, 2)
        self._sketched_matrices = np.dstack(
            [self._sketched_matrices, np.concatenate(sketched).reshape(shape).swapaxes(1, 2)]
        )
        self._shapes = np.vstack([self._shapes, new.conj() @ self._drive.shapes.T])
        self._reduced_random_load = np.append(
            self._reduced_random_load, reduce(T.comm, new.conj() @ self._random_load)
        )

    def _products(self, x: NDArray, transposed: bool = False) -> Iterator[NDArray]:
        """Yield each K or Kᵀ times the rows of x, with those of several matrices in one array."""
        products = map(np.array, self._T.pencil.products(x, transposed))
        while some := list(islice(products, max(_ROWS_AT_ONCE // len(x), 1))):
            yield np.concatenate(some)

    def _left_products(self, x: NDArray) -> NDArray:
        """xᵀ K V for each matrix K and each row of x, as the array (terms, rows, vectors)."""
        parts = [self.basis.coordinates(p.conj()).conj() for p in self._products(x, True)]
        return np.concatenate(parts).reshape(len(self._matrices), len(x), len(self.basis))

    def _at(self, weights: NDArray) -> NDArray:
        """The reduced matrix for some weights of the terms. It is real if it can be."""
        terms, count, _ = self._matrices.shape
        by_entry = self._matrices.reshape(terms, count**2).T
        return large_times(by_entry, weights if weights.imag.any() else weights.real).reshape(
            count, count
        )

    def _prepare_estimates(self) -> None:
        """Multiply the anchor's reduced matrix by random vectors, and project the noise."""
        field_of = self.basis.field_of
        samples = _samples(self._shared_draws, len(field_of))
        in_fields = samples * (field_of == np.arange(len(self._fields))[:, None, None])
        self._anchor_samples = in_fields @ self._at(self._anchor_weights).T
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
        return float(np.hypot.reduce(norms / self._units))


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

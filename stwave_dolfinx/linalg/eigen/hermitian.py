"""The modes A u = λ M u of a problem without loss, whose A and M are Hermitian."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, inner, norm, rank_bounds
from stwave_dolfinx._core.errors import Singular
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.rounding import EPSILON, random_signs, rounding_of
from stwave_dolfinx.linalg.eigen.lanczos import largest_eigenpairs, require_slepc
from stwave_dolfinx.linalg.eigen.problem import (
    NO_MORE,
    NOT_CONVERGED,
    Eigenpairs,
    Eigenproblem,
    singular_at_all_shifts,
    too_few,
)
from stwave_dolfinx.linalg.eigen.sizes import Sizes
from stwave_dolfinx.linalg.operator import Power
from stwave_dolfinx.linalg.products.dense import inner_products
from stwave_dolfinx.linalg.projected import shared_eigh
from stwave_dolfinx.linalg.scaling import pivot_sizes

_RTOL = 1e-9
# The tolerance of the search that only asks whether a mode is missing.
_ROUGH_RTOL = 1e-2
# A run's pairs below this fraction of its largest eigenvalue are spoiled by the rounding of that.
_WIDEST_RANGE = 1e-6
_MOST_RUNS = 100
_MOST_SHIFTS = 6
# A shift that was too small is multiplied by this.
_SHIFT_GROWTH = 1e3
# A kernel up to this dimension is computed and left out. A larger one is filtered out.
_MOST_RIGID_MOTIONS = 12
# The shift μ for the frequency ω is ω² times this. So it is no eigenvalue, and no two modes in a
# simple ratio to ω get the same transformed eigenvalue.
_DETUNING = 1 + 0.73e-3 + 1e-3j
# A vector that adds less than this fraction of a square to a basis is dependent on it.
_DEPENDENT = 1e-12


def is_hermitian(problem: Eigenproblem, sizes: Sizes) -> bool:
    """Whether T(σ) = σ² M + A, with Hermitian matrices and no negative mass. Collective."""
    pencil = problem.pencil
    terms = [term for term, present in zip(pencil.terms, sizes.is_present, strict=True) if present]
    if [term.function for term in terms] != [Power(0), Power(2)]:
        return False
    mass = terms[0].matrix
    if any_rank(pencil.comm, (pencil.free & (mass.diagonal.real <= 0) & ~mass.empty_rows()).any()):
        return False
    if pencil.is_real:
        return pencil.is_symmetric
    scale = pencil.free * pivot_sizes(pencil, sizes.typical**-0.5) ** -0.5
    probe = scale * random_signs(pencil.comm, len(scale))

    def equals_adjoint(matrix: LinearMap) -> bool:
        plain = scale * matrix.apply(probe)
        adjoint = scale * matrix.apply(probe, transposed=True).conj()
        return bool(norm(pencil.comm, plain - adjoint) <= rounding_of(norm(pencil.comm, plain)))

    return all(equals_adjoint(term.matrix) for term in terms)


class _Transform(NamedTuple):
    """An operator F M that has the same modes, and whose largest eigenvalues are the wanted ones.

    Attributes:
        inverse: Applies F to an array (owned dofs,) or (vectors, owned dofs).
        value: Gives the eigenvalue θ of F M for a λ, or for each of an array.
        least: The λ below which a motion counts as rigid, whatever its rounding.
        starts_at_zero: Whether θ falls with λ over all modes. Otherwise it has a peak.
    """

    inverse: Callable[[NDArray], NDArray]
    value: Callable[[Any], Any]
    least: float
    starts_at_zero: bool


class _Unsuited(Exception):
    """A transform does not reach the wanted modes, or only after too many others."""


class _LargeKernel(_Unsuited):
    """A transform lets more of the kernel through than can be computed and left out."""


class HermitianSearch:
    """Finds the `count` modes nearest to the angular frequency `omega`. It is collective."""

    def __init__(self, problem: Eigenproblem, sizes: Sizes, count: int, omega: float) -> None:
        self._problem = problem
        self._sizes = sizes
        self._count = count
        self._omega = omega
        self._pencil = pencil = problem.pencil
        self._comm = pencil.comm
        self._mass = pencil.entries[0]
        self._stiffness = next(K for K, function in pencil.terms if function == Power(2))
        self._has_mass = sizes.mass > 0
        self._nothing = np.empty((0, len(pencil.free)))
        self._random = np.random.default_rng(self._comm.rank)

    def run(self) -> Eigenpairs:
        """The modes, with M-orthonormal shapes that are real if the matrices are."""
        sizes = self._sizes
        if sizes.count <= 3 * self._count + 50:  # Lanczos's basis would hold much of the space
            return self._among_all()
        require_slepc()
        if self._omega:
            if self._omega**2 <= sizes.guess(self._count):
                with suppress(_Unsuited):
                    return self._from_zero(most=3 * self._count)
            with suppress(_Unsuited, Singular):
                return self._search(self._filter(self._omega**2 * _DETUNING), self._nothing)
        return self._from_zero()

    def _among_all(self) -> Eigenpairs:
        """Compute all modes of a small problem, and choose among them."""
        own = np.flatnonzero(self._has_mass)
        first = rank_bounds(self._comm, len(own))[self._comm.rank]
        vectors = np.zeros((self._sizes.count, len(self._has_mass)))
        vectors[first + np.arange(len(own)), own] = self._sizes.mass[own] ** -0.5
        # The solve fills in the dofs without mass, and imposes the constraints.
        transform = self._shift_and_invert(self._sizes.highest)
        values, shapes = self._rayleigh_ritz(transform.inverse(self._mass.apply_to_each(vectors)))
        # The quotients are more accurate than the small eigenvalues of the projected matrix.
        forces = self._stiffness.apply_to_each(shapes)
        values = inner_products(self._comm, shapes, forces).diagonal().real
        is_mode = ~self._is_zero(values, shapes, EPSILON**1.5 * self._sizes.highest)
        sigmas, shapes = self._nearest(values[is_mode], shapes[is_mode])
        if len(sigmas) < self._count:
            raise too_few(sigmas, self._count, NO_MORE)
        # The projection cannot see the multipliers. One more product gives them.
        shapes = transform.inverse(self._mass.apply_to_each(shapes))
        return Eigenpairs(sigmas, shapes / transform.value(abs(sigmas[:, None]) ** 2))

    def _from_zero(self, most: float = np.inf) -> Eigenpairs:
        """Find the modes from the lowest one up. Raise _Unsuited if that takes over `most`."""
        if self._pencil.edge_functions is None:  # or the gradients are a large kernel
            transform, kernel = self._transform_and_kernel()
            if len(kernel) <= _MOST_RIGID_MOTIONS:
                with suppress(_LargeKernel):
                    return self._search(transform, kernel, most)
        return self._beside_large_kernel(most)

    def _transform_and_kernel(self) -> tuple[_Transform, NDArray]:
        """The transform of the least shift that can be factorised, and the `_kernel` by it."""
        shift = 1e3 * EPSILON * self._sizes.typical  # about the least that suits a free body
        for _ in range(_MOST_SHIFTS):
            transform = self._shift_and_invert(shift)
            try:
                return transform, self._kernel(transform)
            except Singular:
                shift *= _SHIFT_GROWTH
        raise singular_at_all_shifts()

    def _beside_large_kernel(self, most: float) -> Eigenpairs:
        """Find the modes from the lowest one up, with a filter that removes the kernel.

        With the shift −τ it hides all λ below τ² / λ_top. That must be somewhat above the rounding
        of the kernel's λ, and so τ is set anew if the λ_top was badly guessed.
        """
        sizes = self._sizes
        hidden = 100 * EPSILON * min(sizes.highest, 1e6 * sizes.typical)
        top = sizes.guess(self._count)
        for _ in range(_MOST_SHIFTS):
            try:
                chosen = self._search(self._filter(-np.sqrt(hidden * top)), self._nothing, most)
            except (_LargeKernel, Singular):
                hidden *= _SHIFT_GROWTH
                continue
            if top < 100 * abs(chosen.sigmas).max() ** 2:
                return chosen
            top = float(abs(chosen.sigmas).max()) ** 2
        raise too_few(np.empty(0), self._count, NOT_CONVERGED)

    def _shift_and_invert(self, shift: float) -> _Transform:
        """The transform θ = 1 / (λ + shift)."""
        inverse = partial(self._problem.solve, shift**0.5)
        return _Transform(
            lambda rhs: self._real_if_possible(inverse(rhs)),
            lambda value: 1 / (value + shift),
            least=1e-6 * shift,
            starts_at_zero=True,
        )

    def _filter(self, shift: complex) -> _Transform:
        """The transform θ = λ / |λ − shift|², which takes the kernel to zero."""
        solve = partial(self._problem.solve, np.sqrt(-shift))

        def inverse(rhs: NDArray) -> NDArray:
            if shift.imag and self._pencil.is_real and np.isrealobj(rhs):
                return (shift * solve(rhs)).imag / shift.imag
            first = self._real_if_possible(solve(rhs))
            forces = self._stiffness.apply_to_each(np.atleast_2d(first)).reshape(first.shape)
            return self._real_if_possible(solve(forces.conj(), transposed=True).conj())

        return _Transform(
            inverse,
            lambda value: value / abs(value - shift) ** 2,
            least=1e-12 * abs(shift),
            starts_at_zero=not shift.imag,
        )

    def _kernel(self, transform: _Transform) -> NDArray:
        """Find M-orthonormal rigid motions by inverse iteration, as (vectors, owned dofs).

        It stops as soon as it has more than `_MOST_RIGID_MOTIONS`.
        """
        kernel = self._nothing
        momenta = self._nothing  # M times each row of the kernel

        def beside_kernel(x: NDArray) -> NDArray:
            return x - inner_products(self._comm, momenta, x) @ kernel

        while len(kernel) <= _MOST_RIGID_MOTIONS:
            x = self._random_vector()
            for _ in range(3):
                # The second projection removes the rounding of the first.
                x = transform.inverse(self._mass @ beside_kernel(beside_kernel(x)))
            x = beside_kernel(x)
            x /= norm(self._comm, self._sizes.mass**0.5 * x)
            momentum = self._mass @ x
            length = inner(self._comm, x, momentum).real ** 0.5
            value = abs(inner(self._comm, x, self._stiffness @ x)) / length**2
            if not self._is_zero(np.array([value]), x[None], transform.least)[0]:
                break
            kernel = np.vstack([kernel, x / length])
            momenta = np.vstack([momenta, momentum / length])
        return kernel

    def _search(self, transform: _Transform, known: NDArray, most: float = np.inf) -> Eigenpairs:
        """Run Lanczos's method beside the modes found so far, until no nearer one is left.

        One run sees only one mode of each multiple eigenvalue. So the last run always starts anew.

        Args:
            known: The M-orthonormal rigid motions, (vectors, owned dofs).
            most: The number of modes at which to give up with _Unsuited.
        """
        count = self._count
        omega = self._omega
        # Anything lower is the rounding of an infinite λ, as a constraint has.
        floor = 1e-8 * transform.value(self._sizes.highest)
        chosen = Eigenpairs(np.empty(0, complex), self._nothing)
        bound = 0.0  # the least θ of a mode that would be nearer than a chosen one
        wanted = count
        for _ in range(_MOST_RUNS):
            thetas, vectors = self._lanczos(transform, wanted, known, _RTOL)
            is_sound = thetas > max(_WIDEST_RANGE * thetas.max(initial=0.0), floor)
            if not is_sound.any():
                break
            if thetas[0] <= (1 + 10 * _RTOL) * bound:
                return chosen
            # One more product fills in the dofs without mass.
            vectors = transform.inverse(self._mass.apply_to_each(vectors[is_sound]))
            values, known = self._rayleigh_ritz(
                np.vstack([known, vectors / thetas[is_sound, None]])
            )
            is_mode = ~self._is_zero(values, known, transform.least + rounding_of(values[-1]))
            if np.count_nonzero(~is_mode) > _MOST_RIGID_MOTIONS:
                raise _LargeKernel
            chosen = self._nearest(values[is_mode], known[is_mode])
            wanted = count - len(chosen.sigmas)
            if wanted:
                continue
            reach = abs(chosen.sigmas.imag - omega).max()
            bound = transform.value((omega + reach) ** 2)
            if not transform.starts_at_zero:
                # The filter would see such low modes only with very many high ones.
                if reach > omega / 2 and omega**2 < self._sizes.highest:
                    raise _Unsuited
                bound = min(bound, transform.value((omega - reach) ** 2))
            thetas, _ = self._lanczos(transform, 1, known, _ROUGH_RTOL)
            if len(thetas) and (1 + _ROUGH_RTOL) * thetas[0] < bound:
                return chosen
            if len(known) > most:
                raise _Unsuited
            wanted = max(len(known) // 4, 2)
        raise too_few(chosen.sigmas, count, NOT_CONVERGED)

    def _lanczos(
        self, transform: _Transform, count: int, known: NDArray, rtol: float
    ) -> tuple[NDArray, NDArray]:
        """The largest θ beside some known modes, and their vectors on the dofs with mass.

        The inner product does not see the other dofs, so rounding would grow there without bound.
        """

        def inverse(rhs: NDArray) -> NDArray:
            return self._has_mass * transform.inverse(self._real_if_possible(rhs))

        start = self._random_vector()
        thetas, vectors = largest_eigenpairs(
            inverse, self._mass, count, start, self._has_mass * known, rtol
        )
        return thetas, self._real_if_possible(vectors)

    def _rayleigh_ritz(self, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """The λ in rising order and the M-orthonormal shapes, within the span of some rows."""
        comm = self._comm
        if self._pencil.is_real and np.iscomplexobj(vectors):
            vectors = np.vstack([vectors.real, vectors.imag])
        gram = inner_products(comm, vectors, self._mass.apply_to_each(vectors))
        squares, directions = shared_eigh(comm, gram)
        is_kept = squares > _DEPENDENT * squares[-1]
        basis = (directions[:, is_kept] / squares[is_kept] ** 0.5).T @ vectors
        stiffness = inner_products(comm, basis, self._stiffness.apply_to_each(basis))
        values, directions = shared_eigh(comm, stiffness)
        return values, directions.T @ basis

    def _is_zero(self, values: NDArray, shapes: NDArray, least: float) -> NDArray[np.bool_]:
        """Which λ are negative, or zero but for rounding."""
        return values <= least + self._sizes.rounding(np.zeros(len(values)), shapes)

    def _nearest(self, values: NDArray, shapes: NDArray) -> Eigenpairs:
        """The `count` modes nearest to the target among these λ and shapes, or all if fewer."""
        omegas = np.sqrt(values)
        chosen = np.argsort(abs(omegas - self._omega))[: self._count]
        return Eigenpairs(1j * omegas[chosen], shapes[chosen])

    def _random_vector(self) -> NDArray:
        """A new random vector, in which light and heavy dofs have the same kinetic energy."""
        x = self._random.normal(size=len(self._has_mass))
        return np.divide(x, self._sizes.mass**0.5, out=np.zeros_like(x), where=self._has_mass)

    def _real_if_possible(self, x: NDArray) -> NDArray:
        """The array with a real type, if the matrices are real and it is so on all ranks."""
        if np.isrealobj(x) or not self._pencil.is_real or any_rank(self._comm, x.imag.any()):
            return x
        return x.real

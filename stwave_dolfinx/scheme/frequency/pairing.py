"""The pairing ⟨g, u⟩ = gᴴ (X T − T X) u of two tones, where X keeps the dofs of some cells."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, inner, on_all_ranks
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.matrix import IS_COMPLEX
from stwave_dolfinx.scheme.incident.load import ORDERS
from stwave_dolfinx.scheme.incident.shell import Region, shell_of
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces.blocks import arguments_of, block_of
from stwave_dolfinx.spaces.dof_functionals import DofFunctionals
from stwave_dolfinx.spatial.forms import Form
from stwave_dolfinx.spatial.interpolation import values_at
from stwave_dolfinx.temporal.transfer import Transfer

NAME = "the region"  # what messages call the cells
NamedWave = tuple[str, Callable]


class Pairing:
    """The operator T of a tone on the shell of a region. Making one and its methods are collective.

    All vectors have only the dofs of `support`, and all frequencies are in cycles per unit of time.

    Attributes:
        support: The owned dofs that the pairing and its checks read.
        inside: The mask X, (support,).
        is_independent: The dofs that no constraint expresses by others. Vectors are zero elsewhere.
        has_loss: Whether the shell may absorb power.

    Raises:
        ValueError: The region has no shell, or the terms there have no flow of power.
    """

    def __init__(self, region: Region, operators: Operators) -> None:
        self.region = region
        self.operators = operators
        self.comm = operators.comm
        self.shell = shell_of(NAME, region, operators, t=0.0, with_convolutions=True)
        self.support = np.flatnonzero(self.shell.sampled)
        self.inside = self.shell.total[self.support]
        self.is_independent = ~np.isin(self.support, operators.forms.layout.dependent)
        terms = {
            name: (K, Transfer((0.0,) * ORDERS[name] + (1.0,)))
            for name, K in operators.linear.items()
        }
        terms |= {term.name: (term.matrix, term.transfer) for term in operators.convolutions}
        self._blocks = {
            name: (K.columns(self.support, square=True), transfer)
            for name, (K, transfer) in terms.items()
        }
        absorbs = [self._absorbs(name, K) for name, (K, _) in terms.items()]
        self.has_loss = any(absorbs)

    def _absorbs(self, name: str, matrix: LinearMap) -> bool:
        """Whether a term may absorb power in the shell. Raises if it is not symmetric there."""
        shell, symmetry = self.shell, self.operators.symmetry
        is_hermitian = symmetry.holds_between(matrix, shell.total, shell.scattered, conjugate=True)
        if not (is_hermitian or symmetry.holds_between(matrix, shell.total, shell.scattered)):
            raise ValueError(
                f"{name} is not symmetric in the shell of {NAME}, so the forms do not tell the "
                "power that flows there. Choose cells that end within one symmetric medium."
            )
        if name in ("mass", "stiffness"):
            return not is_hermitian
        return any_rank(self.comm, (shell.loaded & shell.scattered & ~matrix.empty_rows()).any())

    def apply(self, frequency: float, vectors: NDArray, adjoint: bool = False) -> NDArray:
        """The products of T, or of Tᴴ, with complex vectors (vectors, support)."""
        factors = vectors.conj() if adjoint else vectors
        products = np.zeros(vectors.shape, complex)
        for matrix, transfer in self._blocks.values():
            products += transfer.at(2j * np.pi * frequency) * _products(matrix, factors, adjoint)
        return products.conj() if adjoint else products

    def inertia(self, frequency: float, vector: NDArray) -> NDArray:
        """The part −ω² M g of the product T g."""
        mass, _ = self._blocks["mass"]
        return -((2 * np.pi * frequency) ** 2) * (mass @ vector)

    def commutator(self, frequency: float, u: NDArray) -> NDArray:
        """The vector (X T − T X) u, whose product with the conjugate of g is ⟨g, u⟩."""
        sides = np.array([~self.inside * u, self.inside * u])
        of_outside, of_inside = self.apply(frequency, sides)
        return np.where(self.inside, of_outside, -of_inside)

    def power(self, frequency: float, u: NDArray) -> float:
        """The mean power that the tone u carries out of the region."""
        omega = 2 * np.pi * frequency
        if not self.has_loss:
            return omega / 4 * inner(self.comm, u, self.commutator(frequency, u)).imag
        # The pairing would leave out the work of the forces that absorb.
        force = np.zeros_like(u)
        for transfer, own, outer in self._split_terms:
            force += transfer.at(1j * omega) * np.where(self.inside, outer @ u, -(own @ u))
        return omega / 2 * inner(self.comm, u, force).imag

    def interpolated(self, frequency: float, waves: Sequence[NamedWave]) -> NDArray:
        """The user's callables of x and f as vectors, (waves, support)."""
        functionals = self._functionals
        shape = tuple(self.region.space.value_shape)
        vectors = np.zeros((len(waves), len(self.support)), complex)
        with on_all_ranks(self.comm):
            for vector, (name, wave) in zip(vectors, waves, strict=True):
                if vector.size:
                    values = values_at(name, wave, shape, functionals.points.copy(), frequency)
                    vector[:] = functionals(values.astype(complex))
                if not np.isfinite(vector).all():
                    raise ValueError(f"{name} is not finite at the frequency {frequency:.6g}.")
        return vectors * self.is_independent

    @cached_property
    def block_dofs(self) -> NDArray:
        """The dofs of `support`, as the region's space numbers them."""
        layout = self.operators.forms.layout
        return self.support - layout.owned[layout.block_of(self.region.space)].start

    @cached_property
    def _functionals(self) -> DofFunctionals:
        """The interpolation into the dofs of `support`."""
        return DofFunctionals(self.region.space, self.shell.cells, self.block_dofs)

    @cached_property
    def _split_terms(self) -> list[tuple[Transfer, LinearMap, LinearMap]]:
        """Each term's transfer function, and its matrices from the region and from the rest."""
        forms = self.operators.forms
        space = self.region.space
        block = forms.layout.block_of(space)
        share = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        of_cells = share.function_space.dofmap.list[:, 0]
        is_own = np.isin(np.arange(len(of_cells)), self.region.cells)
        assembler = forms.assembler(self.operators.matrix_free)
        terms = []
        for name, (form, transfer) in forms.compiler.statement.terms().items():
            integrals = [i for i in form.integrals() if block_of(i) == (block, block)]
            part = Form(forms.compiler, name, ufl.Form([_weighted(i, share) for i in integrals]))
            matrices = []
            for cells in is_own, ~is_own:
                share.x.array[of_cells] = cells
                share.x.scatter_forward()
                matrices.append(assembler.matrix([part]).columns(self.support, square=True))
            terms.append((transfer, matrices[0], matrices[1]))
        return terms


def _products(matrix: LinearMap, vectors: NDArray, transposed: bool) -> NDArray:
    """The products of a matrix with complex vectors, by one reading of it in any build."""
    if IS_COMPLEX:
        return matrix.apply_to_each(vectors, transposed)
    parts = matrix.apply_to_each(np.vstack([vectors.real, vectors.imag]), transposed)
    return parts[: len(vectors)] + 1j * parts[len(vectors) :]


def _weighted(integral: ufl.Integral, share: fem.Function) -> ufl.Integral:
    """An integral with a factor on each cell. A facet between two cells has their mean."""
    integrand = integral.integrand()
    if integral.integral_type() != "interior_facet":
        return integral.reconstruct(share * integrand)
    if integral.ufl_domain() == share.function_space.ufl_domain():
        return integral.reconstruct(ufl.avg(share) * integrand)
    # The space of a submesh may have a cell on only one side, which its test function names.
    test = arguments_of(integrand)[0]
    return integral.reconstruct(ufl.replace(integrand, {test: share * test}))

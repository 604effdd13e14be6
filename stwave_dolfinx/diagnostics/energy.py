"""Whether the mass and the stiffness define an energy."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.collective import any_rank, reduce
from stwave_dolfinx._core.linear_map import LinearMap
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spatial.matrices import Assembler
from stwave_dolfinx.spatial.symmetry import per_unit_of_mass, sums_around

# A smaller relative asymmetry is rounding, also that of coefficients in single precision.
_ASYMMETRY = 1e-7
# A constrained dof below this fraction of its field is held at zero.
_ZERO = 1e-8


class EnergyCheck:
    """Refuses the energy of a mass or a stiffness that is not symmetric. Methods are collective.

    Each pair of fields is judged in its own units, and each row by the rows of its cells. A
    Hermitian operator passes. So does a complex symmetric one, whose imaginary part is a loss.
    """

    def __init__(self, layout: Layout, operators: Operators) -> None:
        self._layout = layout
        self._forms = operators.forms
        self._fields = operators.pencil.fields
        self._free = operators.pencil.free
        self._massless = operators.massless.dofs
        self._whole_mass = operators.mass
        self._is_symmetric_everywhere: bool | None = None  # None until it is tested
        self._passed: NDArray | None = None  # the latest mask of dofs on which it holds

    def require(self, operators: Sequence[LinearMap], u: NDArray, v: NDArray) -> None:
        """Raise unless the mass and the stiffness are symmetric on the dofs that a state has."""
        if self._is_symmetric_everywhere is None:
            self._is_symmetric_everywhere = self._are_symmetric(operators, np.ones(len(u), bool))
        if self._is_symmetric_everywhere:
            return
        # The rows and columns of dofs that are held at zero do not count.
        dofs = self._free | self._is_not_zero(u) | self._is_not_zero(v)
        comm = self._layout.comm
        if self._passed is not None and not any_rank(comm, (dofs & ~self._passed).any()):
            return
        if not (self._are_symmetric(operators, dofs) or self._are_symmetric_untied(dofs)):
            raise ValueError(
                "energy() has no meaning here: the mass or the stiffness is not symmetric, so "
                "½ (vᴴ M v + uᴴ A u) is not conserved. Record the energy of each field with "
                "Integrals, or write the coupling in a symmetric form."
            )
        self._passed = dofs

    def _are_symmetric(self, operators: Sequence[LinearMap], dofs: NDArray) -> bool:
        """Whether each operator is Hermitian or symmetric on a mask of the owned dofs."""
        return all(
            self._equals_transpose(operator, dofs, conjugate=True)
            or self._equals_transpose(operator, dofs, conjugate=False)
            for operator in operators
        )

    def _are_symmetric_untied(self, dofs: NDArray) -> bool:
        """Whether the mass and the stiffness are symmetric before constraints tie their dofs.

        A Bloch phase makes a lossy, complex symmetric operator neither symmetric nor Hermitian.
        """
        if not self._layout.prolongation:
            return False
        assembler = Assembler(Layout(self._layout.space))
        parts = self._forms.parts()
        operators = []
        for name in "mass", "stiffness":
            operator: LinearMap = assembler.matrix([])
            for form, factor in parts[name]:
                operator = assembler.matrix([form]).scaled(factor, plus=operator)
            operators.append(operator)
        return self._are_symmetric(operators, dofs | self._layout.joined(dofs))

    def _equals_transpose(self, operator: LinearMap, dofs: NDArray, conjugate: bool) -> bool:
        """Whether an operator equals its transpose, or the conjugate of that, on a mask of dofs."""
        comm = self._layout.comm
        scale = dofs * per_unit_of_mass(
            self._layout, self._fields, self._whole_mass, self._massless
        )
        random = np.random.default_rng(comm.rank).uniform(-1, 1, len(dofs))
        diagonal = scale**2 * abs(operator.diagonal)
        diagonal_around = sums_around(self._layout, self._fields, diagonal)
        has_mass = reduce(comm, (self._fields & ~self._massless).sum(axis=1)) > 0
        for column, columns in enumerate(self._fields):
            probe = columns * scale * random
            plain = scale * operator.apply(probe)
            transposed = scale * operator.apply(probe, transposed=True)
            if conjugate:
                transposed = transposed.conj()
            for row in np.flatnonzero(~has_mass):
                # An equation without mass sums to zero, so the energy is free of its factor.
                if row != column:
                    rows = self._fields[row]
                    plain[rows] *= _best_factor(comm, plain[rows], transposed[rows])
            # A whole block may be rounding. Then only the diagonals of its fields show its units.
            largest = reduce(comm, diagonal[columns].max(initial=0.0), MPI.MAX)
            allowed = _ASYMMETRY * sums_around(
                self._layout, self._fields, abs(plain) + abs(transposed)
            )
            allowed += rounding_of(np.sqrt(diagonal_around * largest))
            differs = abs(plain - transposed) > allowed
            # A coupling to a field without mass is judged in the rows of that field.
            if any_rank(comm, (differs if has_mass[column] else differs[columns]).any()):
                return False
        return True

    def _is_not_zero(self, vector: NDArray) -> NDArray[np.bool_]:
        """Which entries of a state vector are not negligible in their field."""
        sizes = self._fields * abs(vector)
        largest = reduce(self._layout.comm, sizes.max(axis=1, initial=0.0), MPI.MAX)
        return (sizes > _ZERO * largest[:, None]).any(axis=0)


def _best_factor(comm: MPI.Comm, vector: NDArray, target: NDArray) -> float:
    """The real factor that takes a distributed vector closest to a target. Collective."""
    product, square = reduce(comm, np.array([np.vdot(vector, x).real for x in (target, vector)]))
    return product / square if square else 1.0

"""SLEPc's Lanczos method, on an operator that our own factorisations apply."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from stwave_dolfinx._core.matrix import Matrix

_MOST_RESTARTS = 100
# The basis has twice as many vectors as are wanted, and at least this many more.
_SPARE_VECTORS = 20


def require_slepc() -> Any:
    """SLEPc's module. Nothing else needs it, so it is imported only here."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            "modes needs slepc4py, built for the PETSc of your DOLFINx. Install slepc4py with "
            "conda, python3-slepc4py with apt, or py-slepc4py with Spack."
        ) from error
    return SLEPc


class _Preconditioner:
    """Lets PETSc apply a function of NumPy arrays, and keeps the error that it may raise."""

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
        self._function = function
        self.error: BaseException | None = None

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """Write the function's value at `source` into `target`."""
        try:
            target.array_w[:] = self._function(source.array_r)
        except BaseException as error:
            self.error = error
            raise


def largest_eigenpairs(
    inverse: Callable[[NDArray], NDArray],
    mass: Matrix,
    count: int,
    start: NDArray,
    known: NDArray,
    rtol: float,
) -> tuple[NDArray, NDArray]:
    """The largest eigenvalues of F M, on the vectors that are M-orthogonal to some. Collective.

    Args:
        inverse: Applies the Hermitian F to an array (owned dofs,).
        mass: The Hermitian M, which has no negative eigenvalue.
        start: The first vector, (owned dofs,).
        known: The vectors to leave out, (vectors, owned dofs).
        rtol: The residual at which a pair has converged, relative to its eigenvalue.

    Returns:
        The eigenvalues that have converged, which may be more or fewer than `count`, from the
        largest down, and their vectors as the array (eigenvalues, owned dofs).
    """
    SLEPc = require_slepc()
    with ExitStack() as stack:

        def as_vector(values: NDArray) -> PETSc.Vec:
            vector = mass.petsc.createVecRight()
            stack.callback(vector.destroy)
            vector.array_w[:] = values
            return vector

        eps = SLEPc.EPS().create(mass.comm)
        stack.callback(eps.destroy)
        # SLEPc multiplies by the first matrix and solves with the second, which also gives the
        # inner product. F takes the place of that solve.
        eps.setOperators(mass.petsc, mass.petsc)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        preconditioner = _Preconditioner(inverse)
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(preconditioner)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        room = mass.petsc.size[0] - len(known)
        eps.setDimensions(min(count, room), min(count + max(count, _SPARE_VECTORS), room))
        eps.setTolerances(rtol, _MOST_RESTARTS)
        eps.setPurify(False)
        eps.setInitialSpace([as_vector(start)])
        if len(known):
            eps.setDeflationSpace([as_vector(values) for values in known])
        try:
            eps.solve()
        except PETSc.Error:
            if preconditioner.error is None:
                raise
            raise preconditioner.error from None

        vector = as_vector(start)
        values = np.empty(eps.getConverged())
        vectors = np.empty((len(values), len(start)), vector.array_r.dtype)
        for index in range(len(values)):
            values[index] = eps.getEigenpair(index, vector).real
            vectors[index] = vector.array_r
        return values, vectors

"""An orthonormal basis of distributed vectors, which grows."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from stwave_dolfinx._core.collective import norm, reduce
from stwave_dolfinx.linalg.products.dense import times_large

# A vector adds nothing to a basis that misses less than this fraction of it.
_ROUNDING = 1e-14


class Basis:
    """Orthonormal vectors V, of which each lies in one field. All methods are collective.

    So neither the units of a field nor those of its equation matter. Vectors are the rows of
    arrays, and may be complex although the basis is real.

    Args:
        fields: The mask (fields, owned dofs).
        dtype: `float` or `complex`.

    Attributes:
        field_of: The field of each vector, (vectors,).
    """

    def __init__(self, comm: MPI.Comm, fields: NDArray[np.bool_], dtype: DTypeLike) -> None:
        self._comm = comm
        self._dtype = np.dtype(dtype)
        self._size = fields.shape[1]
        self._dofs: list[Any] = (
            [slice(None)] if len(fields) == 1 else list(map(np.flatnonzero, fields))
        )
        # The vectors of each field, on its own dofs.
        self._rows = [np.empty((0, np.count_nonzero(field)), dtype) for field in fields]
        self.field_of = np.empty(0, int)

    def __len__(self) -> int:
        return len(self.field_of)

    def coordinates(self, x: NDArray) -> NDArray:
        """Vᴴ x for each row of an array (rows, owned dofs), as the array (rows, vectors)."""
        result = np.zeros((len(x), len(self)), np.result_type(x, self._dtype))
        for field, (dofs, rows) in enumerate(zip(self._dofs, self._rows, strict=True)):
            result[:, self.field_of == field] = _inner(x[:, dofs], rows)
        return reduce(self._comm, result)

    def combined(self, y: NDArray) -> NDArray:
        """V y for each row of an array (rows, vectors), as the array (rows, owned dofs)."""
        result = np.zeros((len(y), self._size), np.result_type(y, self._dtype))
        for field, (dofs, rows) in enumerate(zip(self._dofs, self._rows, strict=True)):
            result[:, dofs] = times_large(y[:, self.field_of == field], rows)
        return result

    def vectors(self) -> NDArray:
        """All of V, as the array (vectors, owned dofs). The basis must not grow after this."""
        if len(self._rows) == 1:
            return self._rows[0]
        result = np.zeros((len(self), self._size), self._dtype)
        for field, (dofs, rows) in enumerate(zip(self._dofs, self._rows, strict=True)):
            for index, row in zip(np.flatnonzero(self.field_of == field), rows, strict=True):
                result[index, dofs] = row
        return result

    def field_norms(self, y: NDArray) -> NDArray:
        """The norm of each field of V y for coordinates (..., vectors), as (..., fields)."""
        is_in_field = self.field_of[:, None] == np.arange(len(self._rows))
        return np.sqrt(abs(y) ** 2 @ is_in_field)

    def extend(self, x: NDArray) -> NDArray:
        """Add vectors until each field of each row of x is in the span, and return those."""
        added = []
        for field, dofs in enumerate(self._dofs):
            new = self._orthonormal(x[:, dofs], self._rows[field])
            count = len(self._rows[field])
            # Growing in place needs no second copy. Nothing else refers to these rows yet.
            self._rows[field].resize((count + len(new), new.shape[1]), refcheck=False)
            self._rows[field][count:] = new
            self.field_of = np.append(self.field_of, np.full(len(new), field))
            added.append(np.zeros((len(new), self._size), self._dtype))
            added[-1][:, dofs] = new
        return np.concatenate(added)

    def _orthonormal(self, x: NDArray, rows: NDArray) -> NDArray:
        """Orthonormal vectors for what some orthonormal rows miss of x, by Gram and Schmidt."""
        comm = self._comm
        x = x / np.array([[norm(comm, row) or 1.0] for row in x])
        if self._dtype.kind == "f" and np.iscomplexobj(x):
            x = np.concatenate([x.real, x.imag])
        x = x.astype(self._dtype, copy=False)
        for least in _ROUNDING, 0.5:  # the second round removes the rounding of the first
            x -= reduce(comm, _inner(x, rows)) @ rows
            count = 0
            for vector in x:
                vector -= reduce(comm, _inner(vector, x[:count])) @ x[:count]
                if (size := np.sqrt(reduce(comm, np.vdot(vector, vector).real))) > least:
                    x[count] = vector / size
                    count += 1
            x = x[:count]
        return x


def _inner(x: NDArray, rows: NDArray) -> NDArray:
    """This rank's part of the inner product of each row of x with each of some rows."""
    if np.iscomplexobj(rows):  # conjugating x and the result spares a copy of the rows
        return (x.conj() @ rows.T).conj()
    return times_large(x, rows.T)

"""The fingerprints of what does not change in a run: its mesh, its constraints and its terms."""

import zlib
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.rounding import rounding_of
from stwave_dolfinx.identity.expressions import summary_of
from stwave_dolfinx.identity.fingerprint import Fingerprint
from stwave_dolfinx.identity.sketch import TOLERANCE, Sketch
from stwave_dolfinx.problem.pml import settings_of
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.spatial.layer.terms import Layer

# Diagonal entries below this fraction of their field's rows may be rounding.
_SMALL_DIAGONAL = 1e-6
# The rounding of a matrix's entries is about this fraction of the tolerance.
_CANCELLED = 1e-4


def fingerprints(
    problem: CompiledProblem, operators: Operators, sketch: Sketch
) -> dict[str, Fingerprint]:
    """The fingerprint of each part, by the name that messages call it. Collective.

    A change in an earlier part shows in later ones too, so the first that differs is the cause.
    """
    statement, comm, fields = problem.statement, operators.comm, operators.pencil.fields
    parts = {"mesh or space": _of_meshes(problem, sketch), "bcs": _of_bcs(problem, sketch, fields)}
    if operators.forms.layer:
        parts["pml"] = _of_layer(operators.forms.layer)
    for name, matrix in operators.linear.items():
        parts[name] = _of_matrix(comm, matrix, sketch, fields)
    convolutions = []
    for term in operators.convolutions:
        # g(s) = s² H(1 / s), at two shifts around the time scale of the poles
        gains = [term.transfer(np.array([[s / term.transfer.rate]])).item() for s in (0.3, 1.7)]
        convolutions.append(
            Fingerprint.joined([_of_matrix(comm, term.matrix, sketch, fields, g) for g in gains])
        )
    if convolutions:
        convolutions.sort(key=lambda part: part.values.sum())  # their order does not matter
        parts["convolutions"] = Fingerprint.joined(convolutions)
    # A nonlinear term has no size at which to try it, and may be idle at any one state.
    if forms := statement.varying | statement.nonlinear_forms:
        summary = summary_of(list(forms.values()), statement.symbols, statement.t)
        shape = Fingerprint.of([summary.shape, zlib.crc32(" ".join(forms).encode())], 0)
        parts["nonlinear or time-dependent terms"] = Fingerprint.joined([shape, summary.numbers])
    return parts


def _of_meshes(problem: CompiledProblem, sketch: Sketch) -> Fingerprint:
    """The counts of cells and dofs, and sums of the places and sizes of the cells."""
    counts = [problem.layout.global_size, *(noise.count for noise in sketch.noise.meshes)]
    parts = [Fingerprint.of(counts, 0)]
    for noise in sketch.noise.meshes:
        terms = noise.values[0] * np.vstack([noise.midpoints.T, noise.sizes])
        sums, squares = reduce(problem.layout.comm, [terms.sum(axis=1), (terms**2).sum(axis=1)])
        parts.append(Fingerprint.of_sums(sums, np.full(4, squares.sum()), noise.tolerance))
    return Fingerprint.joined(parts)


def _of_bcs(problem: CompiledProblem, sketch: Sketch, fields: NDArray) -> Fingerprint:
    """Which dofs have a Dirichlet value, and how the constraints join the others."""
    rough = sketch.vectors[0]
    return Fingerprint.joined(
        [sketch.of_values(x, fields) for x in (problem.prescribed * rough, rough)]
    )


def _of_layer(layer: Layer) -> Fingerprint:
    """The layer's settings. A speed and an α that are found follow from the terms and the load."""
    tuning = layer.tuning
    pml = replaced(layer.pml, reflection=min(tuning.reflections), radial_axis=tuning.radial_axis)
    settings = settings_of(pml)
    sizes = np.where(np.isfinite(settings), abs(settings), 0)
    corners = slice(2 * len(pml.lower))
    sizes[corners] = sizes[corners].max()
    return Fingerprint.of(settings, TOLERANCE * sizes)


def _of_matrix(
    comm: MPI.Comm, matrix: Any, sketch: Sketch, fields: NDArray, factor: float = 1.0
) -> Fingerprint:
    """The fingerprint of a multiple of a matrix, from its products and its diagonal alone."""
    products = np.array([factor * (matrix @ (field * sketch.vectors[0])) for field in fields])
    own_rows = (fields * products).sum(axis=0)
    diagonal = _of_diagonal(comm, factor * matrix.diagonal, own_rows, sketch, fields)
    return Fingerprint.joined([_of_products(comm, products, sketch, fields), diagonal])


def _of_products(comm: MPI.Comm, products: NDArray, sketch: Sketch, fields: NDArray) -> Fingerprint:
    """Two sums for each block of a matrix, from its products (trial fields, owned dofs)."""
    local = [sketch.terms_of(product, fields) for product in products]
    sums, squares = reduce(comm, local).swapaxes(0, 1)  # each (trial fields, 2, test fields)
    values, tolerances = Fingerprint.of_sums(sums, squares, sketch.tolerance)
    # A coupling that vanishes in theory is left with the rounding of the fields that it joins.
    scales = squares.real[:, 0].diagonal() ** 0.25
    floor = rounding_of(np.outer(scales, scales)) * sketch.tolerance / TOLERANCE
    return Fingerprint(values, tolerances + floor[:, None, :, None])


def _of_diagonal(
    comm: MPI.Comm, diagonal: NDArray, product: NDArray, sketch: Sketch, fields: NDArray
) -> Fingerprint:
    """For each field, a sum of the logarithms of the diagonal entries.

    It shows a change in a soft material, which a stiff one would hide in the products.

    Args:
        product: The matrix's diagonal blocks times the sketch, which tells the size of their rows.
    """
    counted, vector = fields & sketch.has_own_diagonal, sketch.vectors[0]
    norms = np.sqrt(reduce(comm, [counted @ abs(product) ** 2, counted @ abs(vector) ** 2]))
    scales = np.divide(1, norms[1], out=np.zeros(len(fields)), where=norms[1] > 0)
    floors = _SMALL_DIAGONAL * norms[0] * scales @ counted
    sizes = np.where(floors > 0, abs(diagonal) + floors, 1)
    # An entry that has cancelled keeps the rounding of its row.
    typical = np.sqrt(reduce(comm, counted.sum(axis=1))) * scales @ counted
    rounding = sketch.tolerance + _CANCELLED * sketch.tolerance * typical * abs(product) / sizes
    weights = sketch.noise.values[0] * (floors > 0)
    local = [counted @ (weights * np.log(sizes)), counted @ (weights * rounding) ** 2]
    sums, squares = reduce(comm, local)
    return Fingerprint.of(sums, 2 * np.sqrt(squares))

"""The load of point sources that move."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, reduce, require_same
from stwave_dolfinx._core.variation import Variation, total
from stwave_dolfinx.loads.copies import original_of
from stwave_dolfinx.loads.forms import LoadForms
from stwave_dolfinx.loads.points import point_vectors
from stwave_dolfinx.loads.term import LoadTerm, LoadVariation, TimePart, user_integrator
from stwave_dolfinx.problem.callables import naming_errors
from stwave_dolfinx.problem.sources import PointSource
from stwave_dolfinx.spaces import cells
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spaces.points import as_points
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.temporal.polynomials import gauss, legendre
from stwave_dolfinx.temporal.signals import Integrator, Rule, on_panels

# To find when a point changes its cell, an interval is cut into parts, for several rounds.
_PARTS, _ROUNDS = 16, 9
# The fewest points of the Gauss rule between two kinks.
_POINTS = 16
# Outside the mesh a signal counts as zero below this fraction of its peak.
_SILENT = 1e-8


class MovingLoad(LoadTerm):
    """All point sources that move."""

    def __init__(self, forms: LoadForms, rule: Rule | None) -> None:
        with on_all_ranks(forms.layout.comm):
            self._sources = [_Source(forms.layout, load, rule) for load in forms.moving]
        self.signals = [source.signal for source in self._sources]
        pairs = zip(self.signals, forms.moving, strict=True)
        self.dipoles = [signal for signal, source in pairs if source.direction is None]
        self.paths = [axis for source in self._sources for axis in source.coordinates]

    @staticmethod
    def occurs(forms: LoadForms) -> bool:
        return bool(forms.moving)

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        return np.sum([source.moments(start, end, degree) for source in self._sources], axis=0)

    def time_parts(self) -> list[TimePart]:
        """One part for each source, whose values are its load."""
        return [TimePart(source.values) for source in self._sources]

    def variation(self, perturbation: Perturbation) -> LoadVariation:
        """How the moments change with the signals that are controls."""
        changes = [
            (s, perturbation.controls.signal(original_of(s.stated.signal))) for s in self._sources
        ]
        return lambda *slab: total(s.variation(change, *slab) for s, change in changes if change)


class _Source:
    """The load of one moving `PointSource`.

    Attributes:
        stated: The source as the problem has it.
        signal, coordinates: The integrators of its signal, and of each coordinate of its path.
    """

    def __init__(self, layout: Layout, source: PointSource, rule: Rule | None) -> None:
        self._layout = layout
        self._mesh = source.space.mesh
        self.stated = source
        self._rule = rule
        self._name = f"the point of {source}"
        self.signal = user_integrator(source.signal, f"the signal of {source}")
        self._peak = 0.0
        self.coordinates = [
            Integrator(partial(self._coordinate, axis), self._name, float)
            for axis in range(self._mesh.geometry.dim)
        ]

    def _path(self, times: NDArray) -> NDArray:
        """Call the user's path and check it. Returns the array (times, 3)."""
        assert callable(self.stated.point)
        with naming_errors(self._name):
            points = np.asarray(arguments.unmasked(self._name, self.stated.point(times.copy())))
        if points.shape[:1] != times.shape or (points.ndim == 1 and self._mesh.geometry.dim > 1):
            raise ValueError(
                f"{self._name} must return an array (times, coordinates), but returned the shape "
                f"{points.shape} for {len(times)} times. Use np.column_stack([x, y])."
            )
        return as_points(self._name, points, self._mesh)

    def _coordinate(self, axis: int, times: NDArray) -> NDArray:
        return self._path(times)[:, axis]

    def moments(self, start: float, end: float, degree: int) -> NDArray:
        """∫ F L_k dt over a slab, (degree + 1, owned dofs). Collective."""
        nodes, weights = self._rule or self._rule_between_kinks(start, end, degree)
        times = start + (end - start) * nodes
        with on_all_ranks(self._mesh.comm):
            values = self.signal(times)
            breakpoints = self.signal.breakpoints
            at_breakpoints = abs(self.signal(breakpoints)) if breakpoints.size else 0
            points = self._path(times)
        self._peak = float(np.max([self._peak, abs(values).max(), np.max(at_breakpoints)]))
        vectors, is_in_mesh = point_vectors(
            self._layout, points, [self.stated] * len(points), allow_outside=True
        )
        if (is_lost := ~is_in_mesh & (abs(values) > _SILENT * self._peak)).any():
            first = np.flatnonzero(is_lost)[times[is_lost].argmin()]
            raise ValueError(
                f"{self._name} is outside the mesh at t = {times[first]:.9g}, at "
                f"{points[first, : self._mesh.geometry.dim].tolist()}, where its signal is not "
                "zero. Keep the point inside, or end the signal before it leaves."
            )
        table = ((end - start) * weights * values)[:, None] * legendre(nodes, degree)
        return (vectors.T @ table).T

    def values(self, times: NDArray) -> NDArray:
        """The load as the array (times, owned dofs). Collective."""
        with on_all_ranks(self._mesh.comm):
            signal = self.signal(times)
            points = self._path(times)
        vectors, _ = point_vectors(self._layout, points, [self.stated] * len(points), True)
        return signal[:, None] * vectors.toarray()

    def variation(self, signal: Callable, start: float, end: float, degree: int) -> Variation:
        """The change of the moments, from the change of the signal. Collective."""
        nodes, weights = self._rule or self._rule_between_kinks(start, end, degree)
        times = start + (end - start) * nodes
        with on_all_ranks(self._mesh.comm):
            points = self._path(times)
        vectors = point_vectors(self._layout, points, [self.stated] * len(points), True)[0]
        table = (end - start) * weights * legendre(nodes, degree).T
        return signal(times).mapped(
            lambda x: (table * x.T) @ vectors,
            lambda w: (table * (w @ vectors.T)).sum(axis=0)[:, None],
        )

    def _rule_between_kinks(self, start: float, end: float, degree: int) -> Rule:
        """A Gauss rule on each piece on which the signal and the path are smooth, in one cell."""
        with on_all_ranks(self._mesh.comm):
            self.signal.moments(start, end, degree, None)
            for integrator in self.coordinates:
                integrator.adaptive(start, end)
        edges = np.unique(
            np.concatenate([integrator.edges for integrator in (self.signal, *self.coordinates)])
        )
        require_same(self._mesh.comm, self._name, edges)
        left, widths = edges[:-1], np.diff(edges)
        for _ in range(_ROUNDS):
            marks = left[:, None] + np.outer(widths, np.linspace(0, 1, _PARTS + 1))
            numbers = self._cells_at(start + (end - start) * marks.ravel()).reshape(marks.shape)
            changes = np.nonzero(np.diff(numbers))
            left, widths = marks[changes], widths[changes[0]] / _PARTS
            if not left.size:
                break
        return on_panels(np.union1d(edges, left + widths / 2), gauss(_POINTS + degree // 2))

    def _cells_at(self, times: NDArray) -> NDArray:
        """The global number of the cell that the point is in, or −1. Collective."""
        mesh = self._mesh
        with on_all_ranks(mesh.comm):
            points = self._path(times)[:, : mesh.geometry.dim]
        location = cells.locate(mesh, points)
        numbers = np.full(len(times), -1)
        first = mesh.topology.index_map(mesh.topology.dim).local_range[0]
        numbers[location.points] = first + location.cells
        return reduce(mesh.comm, numbers, MPI.MAX)

"""What an observer has recorded, in the form in which a checkpoint keeps it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.collective import on_all_ranks, require_same
from stwave_dolfinx.results.observation import Observation
from stwave_dolfinx.results.probes.probe import Probe
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial


@dataclass(eq=False)
class Record:
    """All of an observer's state.

    Attributes:
        settings: Its arguments, as words and arrays. Only a record with the same ones fits it.
        arrays: What all ranks hold alike.
        space, rows: Fields on the owned dofs of a space, if it has any.
        settle: Brings the arrays and rows up to date.
        probe: What it measures, if a `Survey` can take that.
    """

    settings: dict[str, Any]
    arrays: dict[str, NDArray]
    space: fem.FunctionSpace | None = None
    rows: NDArray | None = None
    settle: Callable[[], None] = field(default=lambda: None)
    probe: Probe | None = None


class Observer:
    """The base of the classes that have `record(slab)`."""

    contents: Record


def observation_of(comm: Any, times: ArrayLike) -> Observation:
    """From the user's times. Collective."""
    with on_all_ranks(comm):
        checked = arguments.time_array("times", times)
    require_same(comm, "times", checked)
    return Observation(checked)


def opened(slab: Slab, space: fem.FunctionSpace, name: str) -> tuple[SlabPolynomial, Run, int]:
    """A slab's polynomial and run, and the block of an observer's space."""
    polynomial, run = arguments.instance("slab", slab, Slab).polynomial, slab.run
    return polynomial, run, run.layout.block_for(name, space)

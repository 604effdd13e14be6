"""Animated GIFs, from a stored solution or from slabs as they are computed."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import ranks_of, require_agreement
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx._core.errors import warn
from stwave_dolfinx._core.memory_limits import require_room
from stwave_dolfinx.io.frame_times import FrameTimes
from stwave_dolfinx.io.plot import drawing
from stwave_dolfinx.io.plot.raster import Raster
from stwave_dolfinx.results.slab import Slab
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.spaces.blocks import member_index, spaces_of
from stwave_dolfinx.temporal.instants import require_within

_DELAY = 80  # milliseconds between frames


def animate(
    slabs: Iterable[Slab],
    path: str | os.PathLike[str],
    times: ArrayLike,
    *,
    component: int | None = None,
    plane: tuple[str, float] | None = None,
    limit: float | None = None,
    space: fem.FunctionSpace | None = None,
) -> None:
    """Write a GIF with a frame at each of `times`, all on one scale. Collective.

    Args:
        slabs: A `Solution`, or an iterator such as that of `march`, which is run to its end.
        path: The `.gif` file, written by rank 0. Missing folders are made.
        times: The times of the frames.
        component: As in `snapshot`.
        plane: As in `snapshot`.
        limit: The end of the scale. By default it is the largest magnitude in any frame.
        space: For blocked forms, the member.

    Raises:
        ValueError: An argument is bad, or no slab covers any of the times.
        OSError: The file cannot be written.

    Example:
        >>> stw.plot.animate(stw.march(problem, time), "string.gif", np.linspace(0, 1, 3))
    """
    comm = ranks_of(slabs)  # None for the user's own iterator, until it has given a slab
    if comm or not isinstance(slabs, Iterable):
        require_agreement(comm, "animate", slabs=slabs, times=times)
    if not isinstance(slabs, Iterable):
        raise TypeError(f"slabs must be a Solution or an iterator, not {type(slabs).__name__}.")
    with on_all_ranks(comm or MPI.COMM_SELF):
        path = Path(path)
        schedule = FrameTimes(times)
        arguments.one_of("the suffix of path", path.suffix, ".gif")
        limit = None if limit is None else arguments.positive("limit", limit)
        if isinstance(slabs, Solution):
            start, end = slabs.time.vertices[[0, -1]]
            require_within(schedule.times, start, end, "the solution")
    remaining = iter(slabs)
    first = next(remaining, None)
    if first is None:
        raise ValueError("slabs is empty. The iterator from march can be used only once.")
    whole = arguments.instance("each of slabs", first, Slab).function_space
    comm = first.run.layout.comm
    require_agreement(comm, "animate", times=times, component=component, plane=plane, space=space)
    V = spaces_of(whole)[member_index("space=", space, whole)]
    with on_all_ranks(comm):
        if comm.rank == 0:
            drawing.check_axes(None)
            _check_writable(path)

    with first.run.coefficients.restored():  # the mesh may have moved since
        raster = Raster(V, component, plane)
    u = fem.Function(V)
    frame_bytes = 4 * raster.sample(u).size
    with on_all_ranks(comm):
        if comm.rank == 0:
            count = len(schedule.times)
            require_room(count * frame_bytes, f"{count:,} frames", "Take fewer times.")
    frames = {}
    for slab in itertools.chain([first], remaining):
        for t in schedule.take(slab, "value", u):
            pixels = raster.sample(u)
            if comm.rank == 0:
                frames[t] = pixels.astype(np.float32)

    span = f"the slabs, which run from {first.start:g} to {schedule.reached:g}"
    if len(schedule.pending) == len(schedule.times):
        raise ValueError(f"none of the times falls in {span}.")
    with on_all_ranks(comm):
        if comm.rank == 0:
            limit = limit or drawing.peak(np.array([np.nanmax(abs(f)) for f in frames.values()]))
            _save(path, raster, frames, raster.label("u"), limit)
    if len(schedule.pending):  # only a warning, since an error here would lose the run
        warn(f"{path} lacks {len(schedule.pending)} of its frames, whose times are outside {span}.")


def _check_writable(path: Path) -> None:
    """Raise if the file cannot be written, so that the error comes before the march."""
    path.parent.mkdir(parents=True, exist_ok=True)
    existed = path.exists()
    path.open("ab").close()
    if not existed:
        path.unlink()


def _save(
    path: Path, raster: Raster, frames: dict[float, NDArray], label: str, limit: float
) -> None:
    """Draw the pixels of each frame, given by its time, and write them all as one GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image  # Matplotlib depends on it

    first = next(iter(frames.values()))
    figure = Figure(dpi=100, layout="compressed")  # not pyplot's, so no window opens
    canvas = FigureCanvasAgg(figure)
    ax = figure.add_subplot()
    artist = drawing.draw_field(ax, raster, first, label, limit)
    if first.ndim == 1:
        ax.set_ylim(-1.05 * limit if raster.signed else 0.0, 1.05 * limit)
    elif ax.get_aspect() != "auto":
        rows, columns = first.shape
        figure.set_size_inches(6.4, min(5.6, 1.0 + 4.8 * rows / columns))
    titles = _titles(list(frames), raster.caption)
    ax.set_title(titles[0])
    figure.draw_without_rendering()
    figure.set_layout_engine(None)  # or the axes would shift from frame to frame

    # A GIF has 256 colours. Choosing them frame by frame would make the colour bar flicker.
    cmap = drawing.colours(limit, signed=raster.signed)["cmap"]
    scale = cmap(np.linspace(0, 1, 223), bytes=True)[:, :3]
    greys = np.linspace(0, 255, 33).astype(np.uint8).repeat(3)
    palette = Image.new("P", (1, 1))
    palette.putpalette(scale.tobytes() + greys.tobytes())

    def render(title: str, pixels: NDArray) -> Image.Image:
        """Draw one frame, and return it in the common palette."""
        if pixels.ndim == 1:
            artist.set_ydata(pixels)
        else:
            artist.set_data(pixels)
        ax.set_title(title)
        canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        return picture.quantize(palette=palette, dither=Image.Dither.NONE)

    pictures = map(render, titles, frames.values())
    next(pictures).save(path, save_all=True, append_images=pictures, duration=_DELAY, loop=0)


def _titles(times: list[float], caption: str) -> list[str]:
    """The title of each frame, with enough digits to tell the times apart."""
    digits = next(n for n in range(4, 18) if len({f"{t:.{n}g}" for t in times}) == len(times))
    return [", ".join(filter(None, [caption, f"t = {t:#.{digits}g}"])) for t in times]

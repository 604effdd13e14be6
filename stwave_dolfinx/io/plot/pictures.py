"""Still pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from stwave_dolfinx._core import arguments
from stwave_dolfinx._core.agreement import collective
from stwave_dolfinx._core.collective import on_all_ranks
from stwave_dolfinx.io.plot import drawing
from stwave_dolfinx.io.plot.raster import AXES, Raster
from stwave_dolfinx.results.solution import Solution
from stwave_dolfinx.spaces.blocks import each, member_index, spaces_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CURVES = 10  # Matplotlib's colours repeat after this many curves


@collective(unchecked=["ax"])
def spacetime(
    solution: Solution,
    *,
    ax: "Axes | None" = None,
    component: int | None = None,
    space: fem.FunctionSpace | None = None,
) -> "Axes":
    """Draw a 1D solution over (x, t). Collective.

    `component` is as in `snapshot`. For blocked forms, `space` is the member.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: The mesh is not 1D, or there is no such component.

    Example:
        >>> stw.plot.spacetime(stw.solve(problem, time)).figure.savefig("string.png")
    """
    whole = arguments.instance("solution", solution, Solution).function_space
    block = member_index("space=", space, whole)
    V = spaces_of(whole)[block]
    if V.mesh.topology.dim != 1:
        raise ValueError(
            f"spacetime needs a 1D mesh, not a {V.mesh.topology.dim}D one. Use snapshot or animate."
        )
    with on_all_ranks(V.mesh.comm):
        drawing.check_axes(ax)
    with solution.run.coefficients.restored():  # the mesh may have moved since
        raster = Raster(V, component)
    u = solution(solution.time.vertices[0])
    start, end = solution.time.vertices[[0, -1]]
    rows = int(np.clip(4 * len(solution.time.nodes), 400, 2000))
    times = start + (end - start) * (np.arange(rows) + 0.5) / rows
    pixels = np.array([raster.sample(each(solution(t, out=u))[block]) for t in times])

    ax = drawing.axes_or_new(ax)
    left, right = raster.extent
    image = ax.imshow(
        pixels,
        origin="lower",
        extent=(left, right, start, end),
        aspect="auto",
        **drawing.colours(drawing.peak(pixels), signed=raster.signed),
    )
    ax.set(xlabel=AXES[raster.axes[0]], ylabel="t")
    drawing.add_colour_bar(ax, image, raster.label("u"))
    return ax


@collective(unchecked=["ax"])
def snapshot(
    function: fem.Function | tuple[fem.Function, fem.Function],
    *,
    ax: "Axes | None" = None,
    component: int | None = None,
    plane: tuple[str, float] | None = None,
) -> "Axes":
    """Draw a function: a curve in 1D, an image in 2D, a slice in 3D. Collective.

    Args:
        function: A function on any space, or the pair (real, imag) that a `Spectrum`, `Modes` or a
            `Response` gives for an index. Of complex values, the real part is drawn.
        ax: The axes to draw on.
        component: The component of a vector to draw, in place of its magnitude.
        plane: The slice in 3D, such as `("y", 0.5)`. By default it halves the mesh in z.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: There is no such component or plane, or the mesh is a curved surface.

    Example:
        >>> stw.plot.snapshot(stw.solve(problem, time)(0.3)).figure.savefig("string.png")
    """
    parts = _parts_of(function)
    name = parts[0].name
    with on_all_ranks(parts[0].function_space.mesh.comm):
        drawing.check_axes(ax)
    if len(parts[0].function_space.component()) > 0:
        parts = [part.collapse() for part in parts]
    raster = Raster(parts[0].function_space, component, plane)
    pixels = raster.sample(*parts)
    ax = drawing.axes_or_new(ax)
    is_pair = len(parts) == 2
    is_named = name != "f" and not is_pair  # "f" is DOLFINx's default
    label = raster.label(name if is_named else "u", is_pair or np.iscomplexobj(parts[0].x.array))
    drawing.draw_field(ax, raster, pixels, label, drawing.peak(pixels))
    return ax


def _parts_of(function: object) -> list[fem.Function]:
    """The user's Function alone, or the real and the imaginary part of a field."""
    if not isinstance(function, tuple | list):
        return [arguments.instance("function", function, fem.Function)]
    if len(function) == 2 and all(isinstance(part, fem.Function) for part in function):
        first, second = (part.function_space for part in function)
        places = [(list(V.component()), V.mesh, V.ufl_element()) for V in (first, second)]
        # Each call of `sub` makes a new space.
        if first == second or (len(first.component()) and places[0] == places[1]):
            return list(function)
    raise TypeError(
        "function must be a Function, or a pair (real, imag) on one space. For blocked forms, take "
        "one member, as in u[0] or (real[0], imag[0])."
    )


def traces(times: ArrayLike, traces: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw traces of shape (times, receivers, ...) against time. Not collective.

    Up to ten are curves. More make a seismogram: an image with a column for each, and time running
    down. Of complex values, the real part is drawn.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: There is not one row for each time.

    Example:
        >>> times = np.linspace(0, 1, 101)
        >>> axes = stw.plot.traces(times, stw.solve(problem, time).sample([0.2, 0.5], times))
    """
    drawing.check_axes(ax)
    times = arguments.time_array("times", times)
    values = np.asarray(arguments.unmasked("traces", traces))
    if not np.issubdtype(values.dtype, np.number):
        raise TypeError(f"traces must be an array of numbers, not {traces!r:.80}.")
    if values.shape[:1] != times.shape or values.size == 0:
        raise ValueError(
            f"traces must have a row for each of the {len(times)} times and not be empty, "
            f"but its shape is {values.shape}."
        )
    order = np.argsort(times)
    columns = values.real.reshape(len(times), -1)[order]
    ax = drawing.axes_or_new(ax)
    if columns.shape[1] > _MAX_CURVES:
        style = drawing.colours(drawing.peak(columns), signed=True)
        numbers = np.arange(columns.shape[1])
        image = ax.pcolormesh(
            numbers, times[order], columns, shading="nearest", rasterized=True, **style
        )
        ax.set(xlabel="receiver" if values.ndim == 2 else "trace", ylabel="t")
        ax.yaxis.set_inverted(True)
        drawing.add_colour_bar(ax, image, "")
        return ax
    for index, column in zip(np.ndindex(values.shape[1:]), columns.T, strict=True):
        label = "receiver " + ", component ".join(map(str, index)) if index else None
        ax.plot(times[order], column, label=label)
    ax.set_xlabel("t")
    if columns.shape[1] > 1:
        ax.legend()
    return ax

"""Drawing arrays on Matplotlib's axes. No communication happens here."""

import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx._core import arguments
from stwave_dolfinx.io.plot.raster import AXES, Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MAX_ASPECT = 12  # a domain with a larger aspect ratio is stretched to fill the axes


def check_axes(ax: "Axes | None") -> None:
    """Raise if Matplotlib is missing, or if `ax` is not an `Axes`."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("stw.plot needs Matplotlib: pip install matplotlib")
    if ax is not None:
        from matplotlib.axes import Axes

        arguments.instance("ax", ax, Axes)


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure. Without a display, pyplot picks Agg by itself."""
    from matplotlib import pyplot

    return pyplot.figure(layout="compressed").add_subplot() if ax is None else ax


def peak(values: NDArray) -> float:
    """The largest finite magnitude, or 1 for a field that is zero."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0)) or 1.0


def colours(limit: float, *, signed: bool) -> dict[str, Any]:
    """The colour options of an image: a map centred on zero if `signed`, else one from zero."""
    from matplotlib import colormaps

    # Grey, so that a hole in the mesh does not look like a field at rest.
    cmap = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.75")
    return {"cmap": cmap, "vmin": -limit if signed else 0.0, "vmax": limit}


def add_colour_bar(ax: "Axes", image: "ScalarMappable", label: str) -> None:
    """Add a colour bar that is as high as the axes, whatever their aspect."""
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.0, 0.035, 1.0)))
    bar.set_label(label, parse_math=False)


def draw_field(ax: "Axes", raster: Raster, pixels: NDArray, label: str, limit: float) -> Any:
    """Draw a curve in 1D and an image otherwise, and return that artist."""
    ax.set_xlabel(AXES[raster.axes[0]])
    if pixels.ndim == 1:
        ax.set_xlim(*raster.extent)
        ax.set_ylabel(label, parse_math=False)
        return ax.plot(raster.centres[0], pixels)[0]
    left, right, bottom, top = raster.extent
    stretched = not 1 / _MAX_ASPECT <= (right - left) / (top - bottom) <= _MAX_ASPECT
    image = ax.imshow(
        pixels,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto" if stretched else "equal",
        **colours(limit, signed=raster.signed),
    )
    ax.set(ylabel=AXES[raster.axes[1]], title=raster.caption)
    add_colour_bar(ax, image, label)
    return image

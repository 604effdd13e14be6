"""Run the tutorial and the demos, and put small copies of their pictures into docs/images.

With the names of some demos as arguments, only those are run.
"""

import os
import re
import runpy
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  It loads libmpi, which petsc4py needs.

import matplotlib.pyplot as plt
from PIL import Image

import stwave_dolfinx as stw

ROOT = Path(__file__).resolve().parents[1]
WIDTH, COLOURS = 900, 256
IN_OVERVIEW = "earthquake", "ultrasound", "scattering", "swinging_beam"


def shrink(name: str) -> None:
    with Image.open(f"{name}.png") as picture:
        picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
        # The first step keeps the colours of thin lines, and k-means those of large areas.
        small = picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=100)
    small.save(ROOT / "docs/images" / f"{name}.png", optimize=True)
    plt.close("all")


def draw_overview(demos: dict[str, dict]) -> None:
    """The README's row of pictures."""
    quake, sound, light, beam = (demos[name] for name in IN_OVERVIEW)
    figure, axes = plt.subplots(1, 4, figsize=(9, 2.1), layout="constrained")
    panels = [
        ("An earthquake", quake["velocity"], 1, (-4, 20, -20, 0)),
        ("Focused ultrasound", sound["solution"].state.u, None, (0, 0.0135, 0, 0.0104)),
        ("Light on a metal wire", light["total"], 1, (-1, 1, -0.85, 0.85)),
    ]
    for ax, (title, field, component, limits) in zip(axes, panels, strict=False):
        image = stw.plot.snapshot(field, ax=ax, component=component).images[0]
        image.colorbar.remove()
        image.set_clim([0.5 * limit for limit in image.get_clim()])
        ax.set(title=title, aspect="auto")
        ax.axis(limits)
    axes[0].images[0].set_clim(-quake["limit"], quake["limit"])
    for index, shape in enumerate(beam["shapes"]):
        axes[3].fill(*shape.T, color=plt.cm.viridis(index / 6), alpha=0.8)
    axes[3].set(title="A soft beam", ylim=(-0.21, 0.09))
    for ax in axes:
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig("overview.png")
    shrink("overview")


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    tutorial = (ROOT / "docs/tutorial.md").read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), {})
    shrink("tutorial")
    demos, chosen = {}, sys.argv[1:]
    for script in sorted((ROOT / "demos").glob("demo_*.py")):
        sys.argv, name = [str(script), "--output", "."], script.stem.removeprefix("demo_")
        if chosen and name not in chosen:
            continue
        demos[name] = runpy.run_path(str(script), run_name="__main__")
        shrink(name)
    if demos.keys() >= set(IN_OVERVIEW):
        draw_overview(demos)
    os.chdir(ROOT)

import runpy
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import pytest

Image = pytest.importorskip("PIL.Image")
pytest.importorskip("matplotlib")

DEMOS = Path(__file__).parents[1] / "demos"


def run(folder, name, *flags):
    """Run a demo in this process, check that it drew a picture, and return its variables."""
    script = str(DEMOS / f"demo_{name}.py")
    with mock.patch.object(sys, "argv", [script, "--output", str(folder), *flags]):
        variables = runpy.run_path(script, run_name="__main__")
    MPI.COMM_WORLD.barrier()
    with Image.open(folder / f"{name}.png") as picture:
        assert len(picture.convert("RGB").getcolors(2**24)) > 50
    MPI.COMM_WORLD.barrier()
    return variables

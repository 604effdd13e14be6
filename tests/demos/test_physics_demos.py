"""Every physics demo, run small, against the theory that it cites."""

import signal
import subprocess
import sys
import time
from itertools import islice

from mpi4py import MPI

import numpy as np
import pytest
from demo_runner import DEMOS, run
from frame_readers import read_vtx
from problems import gap, written
from submeshes import blocked_only

import stwave_dolfinx as stw

Image = pytest.importorskip("PIL.Image")
pytest.importorskip("matplotlib")

SMALL_SHOT = ("--frequency", "4")
SMALL_ROOM = ("--frequency", "35")


@pytest.fixture(scope="module")
def shot(tmp_path_factory):
    return run(MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("shot")), "seismic", *SMALL_SHOT)


@pytest.mark.ranks
@pytest.mark.slow
def test_seismic(shot):
    assert shot["direct_error"] < 0.02
    # The coefficient is that of short waves, and these are over half as long as the layer is deep.
    assert shot["reflection"] == pytest.approx((2.0 - 4.14) / (2.0 + 4.14), rel=0.05)
    with Image.open(shot["args"].output / "seismic.gif") as movie:
        assert movie.n_frames == 41


@pytest.mark.serial
@pytest.mark.slow
def test_seismic_resumes_after_a_kill(folder, shot):
    adios2 = pytest.importorskip("adios2")

    def frames():
        found = []
        for segment in sorted(folder.glob("seismic*.bp")):
            with adios2.FileReader(str(segment)) as file:
                count = int(file.available_variables()["step"]["AvailableStepsCount"])
                found += file.read("step", step_selection=[0, count]).tolist()
        return found

    command = [sys.executable, DEMOS / "demo_seismic.py", "--output", folder, "--checkpoint"]
    with subprocess.Popen([*command, *SMALL_SHOT]) as process:
        while process.poll() is None and not (folder / "seismic.state").exists():
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    before = frames()
    assert 0 < len(before) < 41

    resumed = run(folder, "seismic", "--checkpoint", *SMALL_SHOT)
    assert 0 < resumed["state"].t < resumed["end"]
    assert frames()[: len(before)] == before
    assert np.unique(frames()) == pytest.approx(resumed["frame_times"])

    unbroken = shot["traces"]
    assert abs(resumed["traces"] - unbroken).max() < 1e-10 * abs(unbroken).max()


@pytest.mark.accuracy
@pytest.mark.slow
def test_room(folder):
    pytest.importorskip("gmsh")
    box = run(folder, "room", *SMALL_ROOM)
    rigid = 343 / 2 * np.array([1 / 5, 1 / 3.7, np.hypot(1 / 5, 1 / 3.7)])
    assert box["frequencies"][box["peaks"]] == pytest.approx(rigid, rel=0.01)
    assert box["spectrum"][box["peaks"]] == pytest.approx(box["theory"][box["expected"]], rel=0.03)
    transform = np.exp(-2j * np.pi * np.outer(box["frequencies"][box["peaks"]], box["times"]))
    of_run = abs(transform @ box["response"] / (transform @ box["click"](box["times"])))
    assert of_run == pytest.approx(box["theory"][box["expected"]], rel=0.03)

    own = ("--mesh", str(folder / "room_box.msh"), "--end", "0.2", *SMALL_ROOM)
    shares = [f"--absorption={share}" for share in ("floor=0.2", "ceiling=0.1", "walls=0.05")]
    points = ("--source", "0.4", "0.3", "0.3", "--microphone", "4.7", "3.3", "2.2")
    unplaced = run(folder, "room", *own)["args"]
    assert np.linalg.norm(np.subtract(unplaced.source, unplaced.microphone)) > 4
    same = run(folder, "room", *own, *shares, *points)
    expected = np.interp(same["times"], box["times"], box["response"])
    assert abs(same["response"] - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.accuracy
@pytest.mark.slow
def test_room_with_a_measured_wall(folder):
    pytest.importorskip("gmsh")
    f = np.geomspace(5, 100, 30)
    Z = 2e4 + 2j * np.pi * f * 200 + 1e7 / (2j * np.pi * f)  # a panel that resonates at 36 Hz
    rows = "\n".join(" ".join(map(str, row)) for row in zip(f, Z.real, Z.imag, strict=True))
    table = written(folder / "panel.txt", rows)
    box = run(folder, "room", f"--impedance=walls={table}", "--end", "0.2", *SMALL_ROOM)
    assert len(box["fits"]["walls"][1]) == 2
    assert box["spectrum"][box["peaks"]] == pytest.approx(box["theory"][box["expected"]], rel=0.03)


def test_room_names_the_walls_it_has(folder, capsys):
    pytest.importorskip("gmsh")
    with pytest.raises(SystemExit):
        run(folder, "room", "--absorption", "carpet=0.5", *SMALL_ROOM)
    assert "no wall named 'carpet'" in capsys.readouterr().err


@pytest.mark.accuracy
@pytest.mark.slow
def test_beam(folder):
    demo = run(folder, "beam", "--cells", "20")
    assert demo["computed"] == pytest.approx([8.228, 16.456], rel=0.01)
    assert demo["imbalance"] < 1e-5
    assert demo["mean_stress"] == pytest.approx(demo["static_stress"], rel=0.02)
    pytest.importorskip("adios2")
    # In the outer fibre of a slender beam, the axial stress is nearly the only one.
    fields = [fields["von_mises"] for _, fields in read_vtx(folder / "beam_stress.bp")]
    written = [
        values[abs(x - (demo["middle"], 0, 0)).sum(axis=1).argmin(), 0] for x, values in fields
    ]
    assert gap(written, abs(demo["gauge"].traces[::25, 0])) < 0.05


@pytest.mark.accuracy
@pytest.mark.slow
def test_maxwell(folder):
    demo = run(folder, "maxwell", "--cells", "3")
    assert demo["computed"] == pytest.approx([0.8004, 0.9718, 1.0417], rel=3e-3)
    assert demo["drift"] < 1e-9


@pytest.mark.accuracy
@pytest.mark.slow
def test_lshape(folder):
    demo = run(folder, "lshape", "--cells", "16")
    assert demo["errors"]["graded"].max() < 1e-3 < 0.1 * demo["errors"]["uniform"].max()
    assert demo["steps"]["graded"] > 100_000
    (uniform_dofs, uniform_error), (dofs, error) = demo["uniform"][-1], demo["refined"][-1]
    assert error <= uniform_error < 3e-3
    assert dofs < uniform_dofs / 4
    assert len(demo["triangles"].get_paths()) == demo["domain"].topology.index_map(2).size_global


@pytest.mark.accuracy
@pytest.mark.slow
def test_fluid_solid(folder):
    demo = run(folder, "fluid_solid")
    assert demo["speed"] == pytest.approx(demo["theory"], rel=0.02)


@pytest.mark.serial
@pytest.mark.slow
def test_scattering(folder):
    pytest.importorskip("gmsh")
    demo = run(folder, "scattering")
    assert demo["error"] < 2e-4 and demo["section_error"] < 1e-2
    assert demo["pattern_error"] < 1e-3


@pytest.mark.serial
@pytest.mark.slow
def test_transducer(folder):
    demo = run(folder, "transducer", "--focus", "0.009")
    assert demo["error"] < 0.02
    assert demo["slab"].run.discretisation.operators.pencil.is_matrix_free


@pytest.mark.serial
@pytest.mark.slow
def test_ultrasound(folder):
    demo = run(folder, "ultrasound", "--focus", "0.004")
    assert (demo["errors"] < [0.01, 0.05, 0.1]).all()
    assert demo["solution"].info.factorisations == 4


@pytest.mark.serial
@pytest.mark.slow
def test_swinging_beam(folder):
    demo = run(folder, "swinging_beam", "--end", "1")
    assert demo["amplitude"] == pytest.approx(0.06516, rel=0.02) and demo["drift"] < 1e-8


@pytest.mark.serial
@pytest.mark.slow
def test_earthquake(folder):
    speeds = run(folder, "earthquake")["computed"]
    assert speeds == pytest.approx({"P": 6.0, "S": 3.5, "Rayleigh": 3.213}, rel=0.01)


def test_bands(folder):
    pytest.importorskip("gmsh")
    found = run(folder, "bands", "--steps", "1")
    assert found["error"] < 5e-4
    assert found["gap"] == pytest.approx((0.32240, 0.44252), rel=5e-4)


@pytest.mark.ranks
@pytest.mark.slow
def test_bracket(folder):
    pytest.importorskip("gmsh")
    found = run(folder, "bracket", "--size", "0.012")
    assert found["error"] < 1e-4
    assert found["ratios"][[0, 3]] == pytest.approx(0.02, rel=1e-3)
    assert found["shares"].argmax(axis=1)[:3].tolist() == [2, 1, 0]
    assert (found["shares"].sum(axis=0) < 1).all()


@blocked_only
@pytest.mark.ranks
@pytest.mark.slow
def test_impedance(folder):
    assert run(folder, "impedance")["error"] < 1e-4


@pytest.mark.accuracy
@pytest.mark.slow
def test_photoacoustic(folder):
    assert run(folder, "photoacoustic")["error"] < 0.04


def test_grating(folder):
    assert run(folder, "grating")["error"] < 1e-3


@pytest.mark.serial
@pytest.mark.slow
def test_seismic_resumes_from_a_state_with_its_traces_beside_it(folder, shot):
    slab = next(islice(stw.march(shot["problem"], shot["time"]), 25, None))
    stw.save_state(folder / "seismic.state", slab.state)
    np.save(
        folder / "seismic_traces.npy",
        np.where(shot["times"][:, None] <= slab.end, shot["traces"], np.nan),
    )
    assert (
        gap(run(folder, "seismic", "--checkpoint", *SMALL_SHOT)["traces"], shot["traces"]) < 1e-10
    )

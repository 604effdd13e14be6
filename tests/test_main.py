import os
import subprocess
import sys

import pytest
from problems import WORLD

from stwave_dolfinx import __main__ as self_check
from stwave_dolfinx.linalg.systems.stage_system import StageSystem


def test_the_self_check_passes(capsys):
    assert self_check.main() == 0
    out = capsys.readouterr().out
    assert out.count(" ok, ") == (3 if WORLD.rank == 0 else 0)


def test_the_self_check_notices_a_wrong_solver(monkeypatch):
    right = StageSystem.solve
    monkeypatch.setattr(StageSystem, "solve", lambda *arguments: 1.0001 * right(*arguments))
    assert self_check.main() == 1


@pytest.mark.serial
def test_importing_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import stwave_dolfinx"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ
    )
    assert result.returncode == 1 and "conda install" in result.stderr

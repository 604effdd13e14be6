import pytest
from dolfinx import jit
from problems import WORLD

from stwave_dolfinx.problem.compiling import jit as ours

pytestmark = pytest.mark.ranks
FLAGS = "cffi_extra_compile_args"


def flags_on(monkeypatch, *processor):
    monkeypatch.setattr(ours, "processor", lambda: processor)
    return ours.native_options(WORLD, {"timeout": 5})[FLAGS]


def test_unlike_processors_share_no_compiled_form(monkeypatch):
    """DOLFINx names a compiled form by its flags."""
    old, new = (flags_on(monkeypatch, "x86_64", f"flags : {kind}") for kind in ("sse2", "avx2"))
    assert "-march=native" in old and old != new
    assert "-march=native" not in flags_on(monkeypatch, "x86_64")  # of which nothing is known
    mixed = flags_on(monkeypatch, "x86_64", f"flags : {WORLD.rank}")
    assert ("-march=native" in mixed) == (WORLD.size == 1)


def test_the_users_flags_win(monkeypatch):
    assert ours.native_options(WORLD, {FLAGS: ["-O1"]}) == {FLAGS: ["-O1"]}
    from_files = jit.get_options() | {FLAGS: ["-O1"]}
    monkeypatch.setattr(jit, "get_options", lambda: from_files)
    assert ours.native_options(WORLD) == {}

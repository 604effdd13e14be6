"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import importlib.util
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, folder, monkeypatch):
    has_torch = importlib.util.find_spec("torch")  # which is no dependency
    code = "\n".join(block for block in python_blocks(page) if has_torch or "torch" not in block)
    for optional in ("gmsh", "matplotlib"):
        if optional in code:
            pytest.importorskip(optional)
    if "MixedFunctionSpace" in code and not TAKES_BLOCKED_FORMS:
        pytest.skip("needs DOLFINx 0.10")
    monkeypatch.chdir(folder)
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.serial
def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.serial
def test_the_source_files_of_the_method_exist():
    for page in ("README.md", "docs/method.md"):
        paths = re.findall(r"`(stwave_dolfinx/[\w/]+\.py)`", (ROOT / page).read_text("utf-8"))
        assert paths and [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.serial
def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in stw.__all__:
        members = [member for member in dir(getattr(stw, name)) if not member.startswith("_")]
        if name == "plot":
            members = stw.plot.__all__
        for word in [name, *(members if name not in ("SolverError", "WaveWarning") else [])]:
            assert re.search(rf"[`.]{word}\b", text), f"{name}: {word}"


@pytest.mark.serial
@pytest.mark.parametrize(
    "name", sorted({*stw.__all__, *(f"plot.{name}" for name in stw.plot.__all__)} - {"plot"})
)
def test_a_docstring_is_complete(name):
    item = attrgetter(name)(stw)
    sections = set(re.findall(r"^(\w+):$", inspect.getdoc(item), re.MULTILINE))
    assert "Example" in sections and f"| `{name}` |" in (ROOT / "docs/reference.md").read_text(
        "utf-8"
    )
    if inspect.isfunction(item):
        assert ("Returns" in sections) == (inspect.signature(item).return_annotation is not None)
    assert "Raises" in sections or issubclass(item, Exception)


@pytest.mark.serial
def test_each_formula_that_the_code_cites_is_in_the_manual():
    method = (ROOT / "docs/method.md").read_text("utf-8")
    assert "\\\\" not in method, r"Sphinx puts \\ into a split, which takes no tag. Use \cr."
    tags = re.findall(r"\\tag\{(\d+)\}", method)
    code = "".join(path.read_text("utf-8") for path in Path(stw.__file__).parent.rglob("*.py"))
    assert tags == [str(number + 1) for number in range(len(tags))]
    assert set() < set(re.findall(r"(?:formula|by|to|and) \((\d+)\)", code)) <= set(tags)


@pytest.mark.serial
def test_each_demo_is_in_the_gallery():
    gallery = (ROOT / "docs/demos.md").read_text("utf-8")
    for script in (ROOT / "demos").glob("demo_*.py"):
        picture = f"images/{script.stem.removeprefix('demo_')}.png"
        assert script.name in gallery and picture in gallery
        assert (ROOT / "docs" / picture).stat().st_size < 80_000

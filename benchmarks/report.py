"""Tables and pictures of the benchmark, and their places in the README and the manual."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.parts import Figures, lead
from benchmarks.race import Result

ROOT = Path(__file__).parents[1]
RIVALS = "Newmark", "leapfrog"
HEADLINES = {
    "D": "2D sound on quadrilaterals, 66,000 dofs",
    "E": "3D sound on tetrahedra, 114,000 dofs",
    "F": "3D elastic waves on tetrahedra, 47,000 dofs",
    "G": "3D Maxwell's equations on tetrahedra, 54,000 dofs",
    "I": "3D sound on hexahedra, 69,000 dofs",
    "I, graded by 100": "The same, with three cells a hundredth as wide",
}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def blocks(part: str, figures: Figures) -> dict[str, str]:
    """The blocks of text of a part, by name. All are printed, but no page has that of the runs."""
    runs, found = figures.runs, {part: table(["Measure", "Figure"], figures.rows)}
    if runs:
        header = ["Problem", "Method", "Steps", "Error", "Seconds"]
        found[f"{part} runs"] = table(header, map(_line, runs))
    return found


def publish_headline(runs: list[Result]) -> None:
    """Renew the rows of the README's table whose problems are among the runs."""
    page = ROOT / "README.md"
    text = page.read_text()
    for problem in HEADLINES.keys() & {run.problem for run in runs}:
        leads = [lead(runs, problem, 1e-3, rival) or "not raced" for rival in RIVALS]
        start = f"| {HEADLINES[problem]} |"
        text = re.sub(re.escape(start) + ".*", f"{start} {' | '.join(leads)} |", text)
    page.write_text(text)


def _line(run: Result) -> list[str]:
    error = "" if math.isnan(run.error) else f"{run.error:.1e}"
    seconds = f"{run.seconds:,.1f}{' †' * run.scaled}"
    return [run.problem, f"{run.family}, {run.variant}", f"{run.steps:,}", error, seconds]


def publish(name: str, text: str) -> None:
    """Replace the marked block, wherever it stands."""
    marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs/performance.md", ROOT / "docs/tutorial.md"):
        page.write_text(marks.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def draw(results: list[Result], path: Path) -> None:
    """The fastest variant of each family at each target."""
    titles = {"A": "A: one mode", "B": "B: graded mesh", "C": "C: layers, on traces"}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    families = list(
        dict.fromkeys(result.family for result in results if "Solver" not in result.family)
    )
    for ax, (problem, title) in zip(axes, titles.items(), strict=True):
        for index, family in enumerate(families):
            runs = [r for r in results if (r.problem, r.family) == (problem, family)]
            fastest = {r.target: r for r in sorted(runs, key=lambda r: -r.seconds)}.values()
            colour = f"C{index}"
            ax.loglog(
                [r.seconds for r in fastest],
                [r.error for r in fastest],
                "-",
                c=colour,
                label=family,
            )
            for r in fastest:
                ax.plot(r.seconds, r.error, "o", c=colour, mfc="white" if r.scaled else colour)
        ax.set(title=title, xlabel="seconds on one core (hollow: scaled)", xlim=(0.2, 2e4))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)

"""Run the benchmark, print its tables, draw error against time, and update the manual."""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import race

DOCS = Path(__file__).parents[1] / "docs"
Row = tuple[str, str, str, bool | None]  # measure, figure, target, whether it is met


def measure(name: str, *arguments: int, ranks: int = 1) -> dict:
    """One function of `measures`, in a fresh process."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "benchmarks.measures", name, *map(str, arguments)]
    figures = json.loads(subprocess.check_output(command, env=os.environ).splitlines()[-1])
    print(name, *arguments, f"on {ranks}:", figures, flush=True)
    return figures


def at_least(name: str, ratio: float, target: float | None, note: str = "") -> Row:
    figure = f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2g}×"
    if target is None:
        return name, figure + note, "", None
    return name, figure + note, f"≥ {target:g}×", ratio >= target


def at_most(name: str, value: float, target: float, unit: str = "×", note: str = "") -> Row:
    return name, f"{value:.3g}{unit}{note}", f"≤ {target:g}{unit}", value <= target


def race_rows(results: list[race.Result]) -> Iterator[Row]:
    def best(problem: str, error: float, name: str) -> race.Result | None:
        runs = (r for r in results if (r.problem, r.target) == (problem, error))
        named = (r for r in runs if f"{r.family} ({r.variant})".startswith(name))
        return min(named, key=lambda r: r.seconds, default=None)

    for problem, error, rival, target in [
        ("A", 1e-3, "Newmark", 50),
        ("A", 1e-6, "Newmark", 1000),
        ("A", 1e-3, "Newmark (MUMPS)", None),
        ("A", 1e-6, "Newmark (MUMPS)", None),
        ("A", 1e-3, "NGSolve's Newmark", None),
        ("A", 1e-6, "NGSolve's Newmark", None),
        ("A", 1e-3, "coupled Gauss", 4),
        ("A", 1e-6, "coupled Gauss", 4),
        ("A", 1e-3, "leapfrog", None),
        ("A", 1e-6, "leapfrog 4", 1),
        ("B", 1e-6, "leapfrog", 80),
        ("C", 1e-3, "Newmark", None),
        ("C", 1e-3, "leapfrog", None),
    ]:
        theirs, ours = best(problem, error, rival), best(problem, error, "stwave")
        if theirs and ours:
            name = f"{problem}, error {error:.0e}: faster than {rival}".replace("e-0", "e-")
            yield at_least(name, theirs.seconds / ours.seconds, target, " †" * theirs.scaled)


def paper_rows() -> Iterator[Row]:
    ours, theirs, large = measure("paper", 9, 0), measure("paper", 9, 1), measure("paper", 11, 0)
    name = "The paper's 1.57M unknowns"
    yield at_least(
        f"{name}: faster than `KroneckerSolver`", theirs["seconds"] / ours["seconds"], 15
    )
    yield at_least(f"{name}: less peak memory", theirs["peak"] / ours["peak"], 10)
    each = [run["seconds"] / run["size"] for run in (large, ours)]
    yield at_most("Time per unknown, 25M against 1.57M", each[0] / each[1], 1.3)


def scaling_rows() -> Iterator[Row]:
    for dimension, cells, slabs in ((2, 64, 300), (3, 16, 100)):
        one, two = (measure("shot", dimension, cells, slabs, ranks=n) for n in (1, 2))
        yield at_least(f"Two ranks against one, {dimension}D", one["seconds"] / two["seconds"], 1.6)
        if dimension == 2:
            outside = 100 * (1 - (one["factorisation"] + one["solve"]) / one["seconds"])
            yield at_most("Time outside the linear solves, 2D", outside, 20, "%")
    short, long = (measure("march_memory", slabs)["peak"] for slabs in (200, 2000))
    yield at_most("Peak memory of `march`, ten times the slabs", long / short, 1.01)


def cube_rows() -> Iterator[Row]:
    for ratio in (4, 16):
        small, large = measure("cube", 20, ratio, 0), measure("cube", 50, ratio, 1)
        name = f"3D, h_t = {ratio} h_x"
        each, counts = (
            large["peak"] / large["size"] / 1000,
            (small["iterations"], large["iterations"]),
        )
        yield at_most(f"{name}: memory per unknown at 1.03M", each, 6, " kB")
        note = " ({} and {})".format(*counts)
        yield at_most(f"{name}: iterations, 69k to 1.03M", counts[1] / counts[0], 1.3, note=note)


def extra_rows() -> Iterator[Row]:
    costs = measure("extras")
    cost = {name: seconds / costs["forward"] for name, seconds in costs.items()}
    yield "A second source on a kept solver, in solves", f"{cost['second']:.2f}×", "", None
    yield "`error_estimate`, in solves", f"{cost['estimate']:.2f}×", "about 1×", None
    yield at_most("`gradient` for one field, in solves", cost["gradient"], 3)
    yield at_most("`gradient` for two fields, in solves", cost["two gradients"], 3)
    burst = measure("burst")
    seconds, degree, slabs = burst["uniform"]
    note = f" ({burst['slabs']} slabs against {slabs} of degree {degree})"
    yield at_least(
        "A burst: `AdaptiveTime` faster than uniform", seconds / burst["seconds"], 1, note
    )


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def draw(results: list[race.Result], path: Path) -> None:
    """The fastest variant of each family at each target."""
    titles = {"A": "A: one mode", "B": "B: graded mesh", "C": "C: layers, on traces"}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    families = list(dict.fromkeys(result.family for result in results))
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


def publish(name: str, text: str) -> None:
    """Replace the marked block of the manual's page."""
    page = DOCS / "performance.md"
    marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(marks.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def main() -> None:
    parts = {"paper": paper_rows, "scaling": scaling_rows, "cube": cube_rows, "extras": extra_rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["race", *parts], help="run one part")
    parser.add_argument("--publish", action="store_true", help="write docs/performance.md")
    args = parser.parse_args()
    if args.only and args.publish:
        parser.error("the manual takes its figures from one whole run")

    results = []
    for result in race.results() if args.only in (None, "race") else ():
        print(result, flush=True)
        results.append(result)
    rows = list(race_rows(results))
    rows += [row for name, part in parts.items() if args.only in (None, name) for row in part()]
    verdicts = {True: "met", False: "**missed**", None: ""}
    ratios = table(["Measure", "Figure", "Target", ""], [[*r[:3], verdicts[r[3]]] for r in rows])
    print(ratios)
    if results:
        folder = DOCS / "images" if args.publish else Path("output")
        folder.mkdir(exist_ok=True)
        draw(results, folder / "benchmark.png")
    if args.publish:
        publish("ratios", ratios)
        runs = [
            [
                r.problem,
                f"{r.family}, {r.variant}",
                f"{r.steps:,}",
                f"{r.error:.1e}",
                f"{r.seconds:,.1f}{' †' * r.scaled}",
            ]
            for r in results
        ]
        publish("runs", table(["Problem", "Method", "Steps", "Error", "Seconds"], runs))


main()

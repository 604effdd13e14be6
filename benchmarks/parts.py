"""The parts of the benchmark. Each gives the tables of the manual that come from one run."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from statistics import median
from typing import NamedTuple

from benchmarks import race
from benchmarks.matrix_free import VARIANTS
from benchmarks.modes import CASES as BODIES
from benchmarks.sweep import examine
from benchmarks.tones import CASES as ROOMS

# Take new ones after any change that these have prompted, so that nothing is tuned to them.
SWEEP_SEEDS = range(1200, 1240)
Row = tuple[str, str]  # a measure and its figure


class Figures(NamedTuple):
    """A part's rows, and the runs of a race behind them."""

    rows: list[Row]
    runs: list[race.Result]


def measure(name: str, *arguments: int, ranks: int = 1) -> dict:
    """One function of `measures`, in a fresh process."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "benchmarks.measures", name, *map(str, arguments)]
    figures = json.loads(subprocess.check_output(command, env=os.environ).splitlines()[-1])
    print(name, *arguments, f"on {ranks}:", figures, flush=True)
    return figures


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 2 else f"{ratio:.2f}×"


def versus(theirs: float, ours: float) -> str:
    """A ratio of times that is never below 1."""
    return f"{times(theirs / ours)} faster" if ours <= theirs else f"{times(ours / theirs)} slower"


def lead(
    runs: list[race.Result], problem: str, error: float, rival: str, ours: str = "stwave ("
) -> str:
    """How we compare with a rival, each with the best variant that starts so."""

    def best(name: str) -> race.Result | None:
        chosen = (r for r in runs if (r.problem, r.target) == (problem, error))
        named = (r for r in chosen if f"{r.family} ({r.variant})".startswith(name))
        return min(named, key=lambda r: r.seconds, default=None)

    theirs, own = best(rival), best(ours)
    return versus(theirs.seconds, own.seconds) + " †" * theirs.scaled if theirs and own else ""


def _race(results: Callable[[], Iterator[race.Result]], pairs: list[tuple]) -> Figures:
    runs = [print(result, flush=True) or result for result in results()]
    rows = []
    for problem, error, rival, *ours in pairs:
        name = f"{problem}, error {error:.0e}: against {rival}".replace("e-0", "e-")
        rows.append(
            (name + ', with `rtol="auto"`' * len(ours), lead(runs, problem, error, rival, *ours))
        )
    # Where the default is the direct solver, that is not run again.
    slowest = max(
        min(r.seconds for r in runs if (r.problem, r.target, r.family) == (*other[:2], "stwave"))
        / other.seconds
        for other in runs
        if other.family.endswith("Solver()")
    )
    rows.append(
        ("Time of `solver=None` over that of the solver not chosen, at most", times(slowest))
    )
    return Figures([row for row in rows if row[1]], runs)


LOOSE = "stwave, IterativeSolver(rtol"


def realistic() -> Figures:
    pairs: list[tuple] = [("D", 1e-3, "Newmark"), ("D", 1e-3, "leapfrog 4")]
    for name in "EFG":
        pairs += [(name, 1e-3, "Newmark"), (name, 1e-3, "Newmark", LOOSE)]
        if name == "E":
            pairs += [(name, 1e-3, "leapfrog"), (name, 1e-3, "leapfrog", LOOSE)]
    return _race(race.realistic, pairs)


def smooth() -> Figures:
    rivals = "Newmark", "Newmark (MUMPS)", "NGSolve's Newmark", "coupled Gauss", "leapfrog"
    pairs = [("A", error, rival) for rival in rivals for error in (1e-3, 1e-6)]
    pairs += [("B", 1e-6, "leapfrog"), ("C", 1e-3, "Newmark"), ("C", 1e-3, "leapfrog")]
    return _race(race.smooth, pairs)


def hexahedra() -> Figures:
    runs = [print(result, flush=True) or result for result in race.hexahedra()]
    rows = [
        (
            f"{name}: against leapfrog" + ', with `rtol="auto"`' * len(ours),
            lead(runs, name, 1e-3, "leapfrog", *ours),
        )
        for name in dict.fromkeys(run.problem for run in runs)
        for ours in ((), (LOOSE,))
    ]
    # The rival's steps grow with the grading, and our time hardly does.
    default, auto, rival = (run.seconds for run in runs[-3:])
    levels = (round(race.GRADINGS[-1] * own / rival, -1) for own in (default, auto))
    rows.append(
        (
            'The grading at which we draw level, and that with `rtol="auto"`',
            "{:.0f} and {:.0f} †".format(*levels),
        )
    )
    return Figures(rows, runs)


def without_matrices() -> Iterator[Row]:
    def run(
        variant: str, cells: int, has_matrices: bool = False, auto: bool = True, ranks: int = 1
    ) -> dict:
        arguments = VARIANTS.index(variant), cells, int(has_matrices), int(auto)
        return measure("cube_of_hexahedra", *arguments, ranks=ranks)

    seconds = {}
    for name, variant, cells, auto in (
        ("I", "plain", 10, True),
        ("I at the default tolerance", "plain", 10, False),
        ("I with Gauss's rule of five points", "Gauss", 10, True),
        ("An elastic solid with absorbing sides", "elastic", 7, True),
        ("I with a layer and a constant Q", "layer and Q", 10, True),
    ):
        ours, theirs = (run(variant, cells, has, auto)["seconds"] for has in (False, True))
        seconds[variant, auto] = ours
        yield f"{name}: against matrices", versus(theirs, ours)
    yield "Lobatto's rule against Gauss's", versus(seconds["Gauss", True], seconds["plain", True])
    ours, theirs, two = run("plain", 24), run("plain", 24, True), run("plain", 24, ranks=2)
    yield "913,000 dofs: against matrices", versus(theirs["seconds"], ours["seconds"])
    yield "913,000 dofs: two ranks against one", times(ours["seconds"] / two["seconds"])
    for name, figures in (
        ("with matrices", theirs),
        ("without", ours),
        ("without, and with a layer", run("layer", 24)),
    ):
        yield f"913,000 dofs: memory for each, {name}", f"{figures['bytes'] / 1000:.2f} kB"


def devito() -> Iterator[Row]:
    figures = measure("devito")
    for name, key in (("Devito", "theirs"), ("This package", "ours")):
        for seconds, error, setting in figures.get(key, ()):
            yield f"{name}: {setting}", f"{seconds:.2f} s, error {error:.1e}".replace("e-0", "e-")


def paper() -> Iterator[Row]:
    ours, theirs, large = measure("paper", 9, 0), measure("paper", 9, 1), measure("paper", 11, 0)
    name = "The paper's 1.57M unknowns"
    yield f"{name}: faster than `KroneckerSolver`", times(theirs["seconds"] / ours["seconds"])
    yield f"{name}: less peak memory", times(theirs["peak"] / ours["peak"])
    each = [run["seconds"] / run["size"] for run in (large, ours)]
    yield "Time per unknown, 25M against 1.57M", times(each[0] / each[1])


def ranks() -> Iterator[Row]:
    for name, *arguments in (
        ("2D", "shot", 2, 64, 300),
        ("3D", "shot", 3, 16, 100),
        ("E", "ball", 60, 8, 0),
    ):
        one, two = (measure(*arguments, ranks=n) for n in (1, 2))
        yield f"Two ranks against one, {name}", times(one["seconds"] / two["seconds"])
        if name == "2D":
            outside = 1 - (one["factorisation"] + one["solve"]) / one["seconds"]
            yield "Time outside the linear solves, 2D", f"{outside:.0%}"
    counts = [measure("iterations", ranks=n)["iterations"] for n in (1, 4, 8)]
    yield "Iterations of E on 1, 4 and 8 ranks", "{:,}, {:,} and {:,}".format(*counts)


def size() -> Iterator[Row]:
    short, long = (measure("march_memory", slabs)["peak"] for slabs in (200, 2000))
    yield "Peak memory of `march`, ten times the slabs", times(long / short)
    small, large = measure("ball", 60, 2, 10), measure("ball", 27, 2, 10)
    name = f"E on {large['size'] / 1e6:.2f}M dofs"
    each = [run["seconds"] / run["size"] for run in (large, small)]
    yield f"{name}: time per unknown and slab, against E", times(each[0] / each[1])
    yield f"{name}: peak memory per dof", f"{large['peak'] / large['size'] / 1000:.2f} kB"
    for ratio in (4, 16):
        small, large = measure("cube", 20, ratio, 0), measure("cube", 50, ratio, 1)
        name, counts = f"Q2, h_t = {ratio} h_x", (small["iterations"], large["iterations"])
        yield (
            f"{name}: peak memory per dof at 1.03M",
            f"{large['peak'] / large['size'] / 1000:.2f} kB",
        )
        yield f"{name}: iterations at 69k and 1.03M dofs", "{} and {}".format(*counts)
    slab = measure("long_elastic_slab")
    own, first = slab["solve"] + slab["update"], slab["factorisation"]
    name = "F, a slab of 80 cells' travel time, in products with A"
    yield name, f"{own / slab['product']:.0f}, and {first / slab['product']:.0f} for the set-up"


def extras() -> Iterator[Row]:
    costs = measure("extras")
    for name, key in (
        ("A second source on a kept solver", "second"),
        ("`error_estimate`", "estimate"),
        ("`gradient` for one field", "gradient"),
        ("`gradient` for two fields", "two gradients"),
    ):
        yield f"{name}, in solves", times(costs[key] / costs["forward"])
    yield "The check of growth, of a 2D run", f"{measure('growth_check')['fraction']:.1%}"
    runs = measure("many_points")
    yield (
        "D with 256 points of 2,000 samples each, in runs with one source",
        times(runs["many"] / runs["one"]),
    )
    runs = measure("observed")
    yield (
        "D with 20 frequencies and an envelope, in plain runs",
        times(runs["watched"] / runs["plain"]),
    )
    burst = measure("burst")
    seconds, degree, slabs = burst["uniform"]
    note = f" ({burst['slabs']} slabs against {slabs} of degree {degree})"
    yield "A burst: `AdaptiveTime` faster than uniform", times(seconds / burst["seconds"]) + note


def media() -> Iterator[Row]:
    shot = measure("open_shot")
    yield "D with a layer and three relaxations, in plain runs", times(shot["open"] / shot["plain"])
    plain, layer = (measure("open_cube", flag) for flag in (1, 0))
    yield "H, in runs without its layer", times(layer["seconds"] / plain["seconds"])
    yield (
        "H: memory per dof, and that without its layer",
        " and ".join(f"{run['bytes'] / 1000:.1f} kB" for run in (layer, plain)),
    )


def constraints() -> Iterator[Row]:
    for name, *arguments in (
        ("2D, `DirectSolver`", 2, 48, 0),
        ("3D, `IterativeSolver`", 3, 14, 1),
        ("3D, `DirectSolver`", 3, 12, 0),
    ):
        runs = measure("constrained", *arguments)
        ratios = (times(runs[kind] / runs["free"]) for kind in ("periodic", "tied"))
        yield (
            f"{name}: periodic all round, and one side tied, in runs with free sides",
            " and ".join(ratios),
        )


def blocked() -> Iterator[Row]:
    ours, padded = (measure("marine_shot", flag) for flag in (0, 1))
    for name, key in ("Time", "seconds"), ("Peak memory", "memory"):
        yield (
            f"{name} on submeshes, over that on the padded element",
            times(ours[key] / padded[key]),
        )
    gaps = (abs(a - b) for a, b in zip(ours["trace"], padded["trace"], strict=True))
    yield "Difference of the traces", f"{max(gaps) / max(map(abs, padded['trace'])):.0e}"


def surveys() -> Iterator[Row]:
    for name, *arguments in (("2D traces", 2, 0), ("2D gradient", 2, 1), ("3D traces", 3, 0)):
        runs = measure("survey", *arguments)
        ours = runs["together"]
        yield (
            f"{name}: time a shot, and peak memory",
            f"{ours / 32:.2f} s, {runs['peak'] / 1e9:.1f} GB",
        )
        yield f"{name}: against the shots one by one", versus(runs["one by one"], ours)
        if "leapfrog 1" in runs:
            yield f"{name}: against leapfrog, shot by shot", versus(runs["leapfrog 1"], ours)
            best = min(runs["leapfrog 8"], runs["leapfrog 16"])
            yield f"{name}: against leapfrog with its shots side by side", versus(best, ours)


def tones() -> Iterator[Row]:
    for name, errors in measure("tones").items():
        yield (
            f"{name}, at 4, 6, 8, 12 and 16 dofs",
            # Once the phase is lost, a coarser mesh may have the smaller error by chance.
            ", ".join(f"{100 * e:.2g}%" if e < 0.3 else "over 30%" for e in errors),
        )


def far_fields() -> Iterator[Row]:
    for dim, is_maxwell, cells in (2, 0, 128), (2, 1, 64), (3, 0, 20), (3, 1, 12):
        figures = measure("pattern", dim, is_maxwell, cells)
        name = f"{('Sound', 'Light')[is_maxwell]} in {dim}D, {figures['dofs']:,} dofs"
        yield (
            f"{name}: 360 directions over one solve",
            times(figures["far field"] / figures["solve"]),
        )


def modes() -> Iterator[Row]:
    for dimension, cells in BODIES:
        body = measure("twenty_modes", dimension, cells)
        name = "a membrane" if dimension == 2 else "an elastic block"
        yield (
            f"20 modes of {name}, {body['dofs']:,} dofs",
            f"{body['ours']:.1f} s, {versus(body['SLEPc'], body['ours'])} than SLEPc with MUMPS. "
            f"The frequencies differ by {body['gap']:.0e}",
        )


def harmonic() -> Iterator[Row]:
    for dimension, cells in ROOMS:
        room = measure("swept_room", dimension, cells)
        yield (
            f"500 frequencies of a room in {dimension}D, {room['dofs']:,} dofs",
            f"{room['sweep']:.1f} s and {room['factorisations']} factorisations: "
            f"{times(room['sweep'] / room['one'])} one frequency, and "
            f"{versus(room['one by one'], room['sweep'])} than one by one",
        )


def nonlinear() -> Iterator[Row]:
    for is_beam, name in enumerate(("Westervelt", "CSM3")):
        runs = measure("nonlinear", is_beam)
        theirs, _, rival = runs["Newmark"]
        yield f"{name}: Newmark, {rival['steps']:,} steps", f"{theirs:.1f} s"
        for seconds, _, settings in (runs["default"], runs["tuned"]):
            slabs = f"{settings.pop('slabs')} slabs of degree {settings.pop('degree')}"
            options = "".join(f", `{key}={value:g}`" for key, value in settings.items())
            yield f"{name}: {slabs}{options}", f"{seconds:.1f} s, {versus(theirs, seconds)}"


def sweep() -> Iterator[Row]:
    findings = []
    for seed in SWEEP_SEEDS:
        findings.append(examine(seed))
        print(" | ".join(findings[-1].row()), flush=True)
    iterations = [f.iterative.iterations for f in findings if f.iterative.seconds < math.inf]
    added = [f.added_error for f in findings if f.automatic.values is not None]
    ratios = [f.default_over_best for f in findings]
    yield "Problems", str(len(findings))
    yield (
        "Iterations for one system: median, and most",
        f"{median(iterations):,.0f} and {max(iterations):,.0f}",
    )
    fall_backs = sum(bool(f.iterative.fall_backs) for f in findings)
    failures = len(findings) - len(iterations)
    yield "`IterativeSolver` falls back, and fails", f"{fall_backs} and {failures} times"
    yield f'Error that `rtol="auto"` adds, at most, in {len(added)} whole runs', f"{max(added):.1%}"
    yield (
        "`solver=None` over the best solver: median, and most",
        f"{times(median(ratios))} and {times(max(ratios))}",
    )


PARTS: dict[str, Callable[[], Figures]] = {
    "realistic": realistic,
    "hexahedra": hexahedra,
    "smooth": smooth,
} | {
    part.__name__: lambda part=part: Figures([*part()], [])
    for part in (
        without_matrices,
        devito,
        paper,
        ranks,
        size,
        media,
        constraints,
        blocked,
        surveys,
        tones,
        far_fields,
        modes,
        harmonic,
        nonlinear,
        extras,
        sweep,
    )
}

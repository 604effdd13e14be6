"""Run the benchmark, print its tables, and update the README and the manual."""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.parts import PARTS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="run these parts")
parser.add_argument("--publish", action="store_true", help="write the figures into the pages")
args = parser.parse_args()

for part in args.only:
    figures = PARTS[part]()
    for name, text in report.blocks(part, figures).items() if figures.rows else ():
        print(text, end="\n\n", flush=True)
        if args.publish:
            report.publish(name, text)
    if args.publish:
        report.publish_headline(figures.runs)
    if part == "smooth":
        folder = report.ROOT / "docs/images" if args.publish else Path("output")
        folder.mkdir(exist_ok=True)
        report.draw(figures.runs, folder / "benchmark.png")

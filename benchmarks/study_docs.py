# SPDX-License-Identifier: GPL-3.0-or-later
"""Run the default study, and put its tables and pictures into docs/results.md."""

import argparse
import shutil
import sys
from pathlib import Path

import machine
from gnuradio.sparls.cli import main as sparls
from pages import DOCS, replace_section

PICTURES = {"paper": ("figure3", "figure4"), "grid": ("grid",)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(PICTURES), help="refresh one part")
    parser.add_argument("--trials", default="50", help="trials a cell")
    parser.add_argument("--out", type=Path, default=Path("out/study"), help="where it resumes")
    args = parser.parse_args()
    if status := sparls(["study", f"--out={args.out}", *sys.argv[1:]]):
        return status
    for part in [args.only] if args.only else PICTURES:
        source = f"From {args.trials} trials a cell, on {machine.describe()}."
        summary = (args.out / f"{part}.md").read_text("utf-8")
        replace_section(DOCS / "results.md", f"study {part}", f"{summary}\n{source}")
        for name in PICTURES[part]:
            shutil.copy(args.out / f"{name}.png", DOCS / "images" / f"study-{name}.png")
    return 0


if __name__ == "__main__":
    sys.exit(main())

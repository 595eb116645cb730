# SPDX-License-Identifier: GPL-3.0-or-later
"""Memory and processor time to read a long CSV file. Needs Linux, and 300 MB of scratch space."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from pages import DOCS, replace_section

BLOCK_ROWS = 10_000
LAYOUTS = {
    "`value`": "{i:.6f}\n",
    "`time,value`": "{t:.7f},{i:.6f}\n",
    "`I,Q`": "{i:.6f},{q:.6f}\n",
}
# ru_maxrss would count the parent's memory too.
READER = """
import sys, time
from gnuradio import sparls
samples = sparls.read_capture(sys.argv[1]).samples
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
print(samples.nbytes, peak, time.process_time())
"""


def measure(path, row, rows):
    """Return the bytes of the samples, and the peak memory and seconds of a process that reads."""
    values = np.random.default_rng(0).standard_normal((BLOCK_ROWS, 2)).tolist()
    with open(path, "w") as file:
        for start in range(0, rows, BLOCK_ROWS):
            numbered = enumerate(values, start)
            file.writelines(row.format(t=n / 1e6, i=i, q=q) for n, (i, q) in numbered)
    return np.array(subprocess.check_output([sys.executable, "-c", READER, path]).split(), float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--write", action="store_true", help="put the table in docs/results.md")
    args = parser.parse_args()
    lines = ["| Columns | Samples, MB | Peak memory, MB | Ratio | Seconds |", "| --- " * 5 + "|"]
    with tempfile.TemporaryDirectory() as folder:
        for name, row in LAYOUTS.items():
            short, long = (measure(Path(folder, "a.csv"), row, n) for n in (BLOCK_ROWS, args.rows))
            size, (_, peak, seconds) = long[0], long - short
            cells = f"{size / 1e6:.0f} | {peak / 1e6:.0f} | {peak / size:.1f} | {seconds:.1f}"
            lines.append(f"| {name} | {cells} |")
    print(table := "\n".join(lines))
    if args.write:
        replace_section(DOCS / "results.md", "tables", table)


if __name__ == "__main__":
    main()

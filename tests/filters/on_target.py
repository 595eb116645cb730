# SPDX-License-Identifier: GPL-3.0-or-later
"""Compile filters for the processor that the environment names, and report on them as JSON."""

import json
import re
import sys

import numpy as np
from filters.streams import build, scene
from gnuradio.sparls.kernels import lanes
from numba.core import event

PACKED_PRODUCT = re.compile(r"\bv?(fn?m(?:add|sub)\d+|mul)p[sd]\b.*%([xyz]mm)")


def run(name, dtype):
    """The error of a filter, on a length that leaves every register size a remainder."""
    x, d, _ = scene(1500, 19, dtype, num_inputs=2)
    return build(name, 19, dtype, num_inputs=2).process(x, d)


def report(name, dtype):
    with event.install_recorder("numba:compile") as recorder:
        error = run(name, dtype)
    compiled = {compiling.data["dispatcher"] for _, compiling in recorder.buffer}
    products = {}
    for function in compiled:
        if function.py_func.__module__.startswith("gnuradio.sparls"):
            assembly = "".join(function.inspect_asm().values())
            found = {
                ("mul" if op == "mul" else "fma", to) for op, to in PACKED_PRODUCT.findall(assembly)
            }
            products[function.__name__] = sorted(map(" ".join, found))
    return {"error": error.view(np.float32).tolist(), "products": products}


if __name__ == "__main__":
    dtype, *names = sys.argv[1:]
    print(json.dumps({"lanes": lanes.SINGLES} | {name: report(name, dtype) for name in names}))

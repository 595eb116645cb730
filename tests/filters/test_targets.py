# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels on other processors: the same results, from vector instructions of their width.

Each case compiles from nothing. SPARLS_ALL_TARGETS=1 runs them all, which takes some minutes.
"""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filters.on_target import run
from filters.streams import db
from numba.core.codegen import get_host_cpu_features

# The processor, its features, float32 lanes, and the products that its hot loops must hold.
TARGETS = [
    ("generic", "", 4, "mul xmm"),
    ("haswell", "+avx,+avx2,+fma", 8, "fma ymm"),
    ("skylake-avx512", "+avx,+avx2,+fma,+avx512f,+avx512dq,+avx512vl", 16, "fma zmm"),
]
HOT_LOOPS = {
    "sparls": ["sparls", "_add_to_gradient", "_shrink", "_advance_columns", "_open_slot"],
    "rls": ["rls", "_multiply", "_observe"],
    "nlms": ["lms", "output", "descend"],
    "auto": ["_run", "correlate", "_radix_4"],
}
QUICK = {("generic", "float32", "sparls rls nlms"), ("haswell", "complex64", "sparls rls nlms")}


@pytest.mark.timeout(900)
@pytest.mark.parametrize("names", ["sparls rls nlms", "auto"])
@pytest.mark.parametrize("dtype", ["complex64", "float32"])
@pytest.mark.parametrize(("cpu", "features", "lanes", "product"), TARGETS)
def test_on_another_processor(cpu, features, lanes, product, dtype, names, tmp_path):
    if (cpu, dtype, names) not in QUICK and not os.environ.get("SPARLS_ALL_TARGETS"):
        pytest.skip("slow to compile: set SPARLS_ALL_TARGETS=1")
    if features and not set(features.split(",")) <= set(get_host_cpu_features().split(",")):
        pytest.skip(f"this processor cannot run code for {cpu}")
    environment = os.environ | {
        "NUMBA_CPU_NAME": cpu,
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-m", "filters.on_target", dtype, *names.split()]
    tests = Path(__file__).parents[1]
    report = json.loads(subprocess.check_output(command, cwd=tests, env=environment))
    assert report["lanes"] == lanes
    for name in names.split():
        here, there = run(name, dtype), np.float32(report[name]["error"]).view(dtype)
        assert db(there[500:] - here[500:], here[500:]) < -40
        if platform.machine() == "x86_64":
            for function in HOT_LOOPS[name]:
                assert product in report[name]["products"][function], function

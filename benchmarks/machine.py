# SPDX-License-Identifier: GPL-3.0-or-later
"""What the benchmark needs of this machine: a C compiler, its peak rate, its heap and its name."""

import ctypes
import gc
import math
import os
import platform
import re
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numba
import numpy as np


@cache
def compile_c(name: str, *flags: str) -> ctypes.CDLL:
    """Build and load a C file of this folder. ImportError says why that cannot be done."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "library.so")
        command = [os.environ.get("CC", "cc"), "-O3", "-shared", "-fPIC", "-o", str(library)]
        try:
            subprocess.run(
                [*command, str(Path(__file__).with_name(name)), *flags],
                check=True,
                capture_output=True,
                text=True,
            )
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", str(error)).strip().partition("\n")[0]
            raise ImportError(
                f"cannot build {name} ({cause}): apt-get install gcc libliquid-dev"
            ) from None
        return ctypes.CDLL(str(library))


def peak_rate() -> float:
    """The best of a few measurements of one core's float32 multiply-adds a second."""
    target = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    loop = compile_c("peak.c", target, "-ffp-contract=fast").multiply_add
    loop.argtypes, loop.restype = [ctypes.c_long], ctypes.c_long
    rates = []
    for _ in range(5):
        started = time.process_time()
        rates.append(loop(20_000_000) / (time.process_time() - started))
    return max(rates)


class _HeapInfo(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_size_t * 10),)


def heap_bytes() -> float:
    """Bytes now held through malloc, by C, C++ and NumPy alike. NaN without glibc 2.33."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        return math.nan
    gc.collect()
    mallinfo.restype = _HeapInfo
    sizes = mallinfo().sizes
    return sizes[4] + sizes[7]  # hblkhd, the mapped blocks, and uordblks, the rest


def describe() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    features = numba.core.codegen.get_host_cpu_features().split(",")
    vectors = next((f for f in ("avx512f", "avx2", "neon") if f"+{f}" in features), "no AVX2")
    return (
        f"{model[1] if model else platform.machine()} ({vectors}, {os.cpu_count()} cores); "
        f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}"
    )

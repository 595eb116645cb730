# SPDX-License-Identifier: GPL-3.0-or-later
"""The processor's floating-point mode, for a kernel that flushes denormal numbers to zero."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

NO_DENORMALS = 0x9FC0  # x86's default floating-point mode, plus flush-to-zero in and out


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set the thread's floating-point mode, and return the one it had.

    State that decays in silence reaches denormal numbers, which slow some x86 cores a hundredfold.
    On other processors this does nothing.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        new = context.cast(builder, args[0], mode, types.int32)
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return new
        cells = (
            cgutils.alloca_once(builder, ir.IntType(32)),
            cgutils.alloca_once_value(builder, new),
        )
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, cell in zip(("stmxcsr", "ldmxcsr"), cells, strict=True):
            call = cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.sse.{name}")
            builder.call(call, [builder.bitcast(cell, cgutils.voidptr_t)])
        return builder.load(cells[0])

    return types.int32(mode), build

# SPDX-License-Identifier: GPL-3.0-or-later
"""The vector unit, as a Numba type: every vector trick of the kernels is in this module.

Kernels keep numbers in *planes*: a 1-D array for real numbers, or an array of shape (2, n) with
the real parts in one row and the imaginary parts in the other. :func:`load` reads one register of
them as a ``Lanes`` value, real or complex as its source is, so one kernel serves both kinds.
Lanes add, subtract and multiply with each other and with scalars. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

Planes = NDArray[Any]
Parts = list[Any]  # the IR values of a number: [real] or [real, imaginary]

PADDING = 16  # lengths are multiples of this: the most lanes that any target has
_I32 = ir.IntType(32)


def _register_bytes() -> int:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    names = features.split(",")
    return 64 if "+avx512f" in names else 32 if "+avx" in names else 16


SINGLES = _register_bytes() // 4  # float32 lanes in a register
DOUBLES = SINGLES // 2  # float64 lanes


def padded(length: int, multiple: int = PADDING) -> int:
    """Round a length up to whole registers."""
    return -(-length // multiple) * multiple


def planes(length: int, dtype: DTypeLike) -> Planes:
    """Zeroed planes for at least ``length`` numbers, each row starting on a cache line."""
    part = np.zeros(0, dtype).real.dtype
    rows = 2 if np.dtype(dtype).kind == "c" else 1
    length = padded(length) | PADDING  # an odd multiple keeps the rows in different cache sets
    raw = np.zeros(rows * length + PADDING, part)
    start = -raw.ctypes.data % 64 // part.itemsize
    flat = raw[start : start + rows * length]
    return flat.reshape(2, length) if rows == 2 else flat


def join(source: Planes) -> NDArray[Any]:
    """Copy (a slice of) planes into an ordinary 1-D array."""
    return source.copy() if source.ndim == 1 else source[0] + 1j * source[1]


def split(values: NDArray[Any], target: Planes) -> None:
    """Copy an ordinary array into the start of (a slice of) planes."""
    target[..., : len(values)] = values if target.ndim == 1 else (values.real, values.imag)


class Lanes(types.Type):
    """One register of real numbers, or a pair that holds complex ones."""

    def __init__(self, part: types.Float, is_complex: bool) -> None:
        self.part, self.is_complex = part, is_complex
        super().__init__(f"Lanes({part}, {is_complex})")


def _vector_type(part: types.Float) -> ir.VectorType:
    if part.bitwidth == 32:
        return ir.VectorType(ir.FloatType(), SINGLES)
    return ir.VectorType(ir.DoubleType(), DOUBLES)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        pair = ir.LiteralStructType([_vector_type(kind.part)] * (1 + kind.is_complex))
        super().__init__(manager, kind, pair)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Lanes) else isinstance(kind, types.Complex)


def _scalar_type(part: types.Float, is_complex: bool) -> Any:
    return getattr(types, f"complex{2 * part.bitwidth}") if is_complex else part


def _unpack(context: Any, builder: Any, kind: Any, value: Any, part: types.Float) -> Parts:
    """The parts of a Lanes value, or of a scalar converted to the precision ``part``."""
    if not isinstance(kind, Lanes):
        value = context.cast(builder, value, kind, _scalar_type(part, _is_complex(kind)))
        if not _is_complex(kind):
            return [value]
    return [builder.extract_value(value, i) for i in range(1 + _is_complex(kind))]


def _pack(context: Any, builder: Any, kind: Any, parts: Parts) -> Any:
    if isinstance(kind, types.Float):
        return parts[0]
    value = ir.Constant(context.get_value_type(kind), None)
    for i, part in enumerate(parts):
        value = builder.insert_value(value, part, i)
    return value


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def _spread(builder: Any, value: Any, count: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, _I32(0))
    return _shuffle(builder, vector, [0] * count)


def _addresses(context: Any, builder: Any, signature: Any, args: Any) -> Parts:
    """Where the parts of ``args[0][args[1]]`` are."""
    # Loops over planes are vectorised by hand. Unrolled as well, which LLVM does eagerly for some
    # processors, they run slower and take five times as long to compile.
    builder.function.attributes.add("optsize")
    array = context.make_array(signature.args[0])(context, builder, args[0])
    first = builder.gep(array.data, [context.cast(builder, args[1], signature.args[1], types.intp)])
    if signature.args[0].ndim == 1:
        return [first]
    return [first, builder.gep(first, [builder.extract_value(array.shape, 1)])]


def _reader(whole_register: bool) -> Any:
    def read(typing: Any, source: Any, index: Any) -> Any:
        result = (Lanes if whole_register else _scalar_type)(source.dtype, source.ndim == 2)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = _addresses(context, builder, signature, args)
            if whole_register:
                pointer = _vector_type(source.dtype).as_pointer()
                places = [builder.bitcast(place, pointer) for place in places]
            return _pack(context, builder, result, [builder.load(p, align=4) for p in places])

        return result(source, index), build

    return intrinsic(read)


load = _reader(True)  # load(planes, i): the register of numbers that starts at i
get = _reader(False)  # get(planes, i): the one number at i


@intrinsic
def put(typing: Any, target: Any, index: Any, value: Any) -> Any:
    """``put(planes, i, value)``: write a scalar or a whole register at i."""
    if _is_complex(value) and target.ndim == 1:
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        parts = _unpack(context, builder, value, args[2], target.dtype)
        parts.append(parts[0].type(None))  # the imaginary part of a real value
        for place, part in zip(_addresses(context, builder, signature, args), parts, strict=False):
            builder.store(part, builder.bitcast(place, part.type.as_pointer()), align=4)

    return types.void(target, index, value), build


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """``zeros(planes)``: a register of zeros, of the kind that these planes hold."""
    result = Lanes(like.dtype, like.ndim == 2)
    return result(like), lambda context, *_: context.get_value_type(result)(None)


def _define(function: Any, formula: Callable[..., Parts], *, real: bool = False) -> None:
    """Make ``function`` apply a formula lane by lane, whenever one operand is a Lanes value."""

    def result(*kinds: Any) -> Lanes | None:
        lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
        if not lanes:
            return None
        return Lanes(lanes[0].part, not real and any(map(_is_complex, kinds)))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        part = signature.return_type.part
        count = _vector_type(part).count
        operands = [
            [_spread(builder, p, count) for p in _unpack(context, builder, kind, value, part)]
            for kind, value in zip(signature.args, args, strict=True)
        ]
        return _pack(context, builder, signature.return_type, formula(builder, *operands))

    arity = formula.__code__.co_argcount - 1
    typers = [lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c)]
    type_callable(function)(lambda _: typers[arity - 1])
    for first in range(arity):
        kinds = [types.Number] * first + [Lanes] + [types.Any] * (arity - first - 1)
        lower_builtin(function, *kinds)(build)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    if c is None:
        return builder.fmul(a, b)
    name = f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}"
    shape = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), [a, b, c])


def _muladd(builder: Any, a: Parts, b: Parts, c: Parts) -> Parts:
    sums = [*c, None, None][:2]
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            signed = builder.fneg(left) if i and j else left
            sums[i ^ j] = _fused(builder, signed, right, sums[i ^ j])
    return [part for part in sums if part is not None]


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(p, q) for p, q in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _root(builder: Any, a: Parts) -> Parts:
    name = f"llvm.sqrt.v{a[0].type.count}{a[0].type.element.intrinsic_name}"
    shape = ir.FunctionType(a[0].type, [a[0].type])
    return [builder.call(cgutils.get_or_insert_function(builder.module, shape, name), a[:1])]


def _power(builder: Any, a: Parts) -> Parts:
    first = builder.fmul(a[0], a[0])
    return [_fused(builder, a[1], a[1], first) if len(a) == 2 else first]


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lanewise(formula: Callable[..., Parts], *, real: bool = False) -> Any:
    def function(*operands: Any) -> Any:
        raise TypeError("Lanes exist only inside a compiled kernel")

    _define(function, formula, real=real)
    return function


_define(operator.add, _add)
_define(operator.sub, lambda builder, a, b: _add(builder, a, [builder.fneg(q) for q in b]))
_define(operator.mul, lambda builder, a, b: _muladd(builder, a, b, []))
_define(operator.truediv, lambda builder, a, b: [builder.fdiv(p, b[0]) for p in a])  # by reals
muladd = _lanewise(_muladd)  # muladd(a, b, c): a b + c, fused where the target can
conj = _lanewise(lambda builder, a: a[:1] + [builder.fneg(q) for q in a[1:]])
power = _lanewise(_power, real=True)  # the squared magnitude
real = _lanewise(lambda builder, a: a[:1], real=True)  # the real part
root = _lanewise(_root)  # the square root of real lanes
larger = _lanewise(lambda builder, a, b: [_larger(builder, a[0], b[0])])  # of real lanes


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(typing: Any, lanes: Any) -> Any:
        result = _scalar_type(lanes.part, lanes.is_complex)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = []
            for part in _unpack(context, builder, lanes, args[0], lanes.part):
                while half := part.type.count // 2:
                    low, high = (_shuffle(builder, part, [*range(i, i + half)]) for i in (0, half))
                    part = combine(builder, low, high)
                parts.append(builder.extract_element(part, _I32(0)))
            return _pack(context, builder, result, parts)

        return result(lanes), build

    return intrinsic(reduce)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))  # the sum over the lanes
largest = _reduction(_larger)  # the maximum over real lanes


def _splice(context: Any, builder: Any, kind: Lanes, head: Any, tail: Any, count: Any) -> Any:
    limit = _spread(builder, count, _vector_type(kind.part).count)
    keep = builder.icmp_signed("<", limit.type([*range(limit.type.count)]), limit)
    heads, tails = (_unpack(context, builder, kind, value, kind.part) for value in (head, tail))
    parts = [builder.select(keep, a, b) for a, b in zip(heads, tails, strict=True)]
    return _pack(context, builder, kind, parts)


@intrinsic
def first(typing: Any, lanes: Any, count: Any) -> Any:
    """``first(lanes, count)``: the same lanes, with all from ``count`` on set to zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = context.cast(builder, args[1], count, types.int32)
        return _splice(context, builder, lanes, args[0], args[0].type(None), limit)

    return lanes(lanes, count), build


@intrinsic
def splice(typing: Any, head: Any, tail: Any, count: Any) -> Any:
    """``splice(head, tail, count)``: the first ``count`` lanes of one, then the other."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = context.cast(builder, args[2], count, types.int32)
        return _splice(context, builder, head, args[0], args[1], limit)

    return head(head, tail, count), build


@intrinsic
def like(typing: Any, target: Any, value: Any) -> Any:
    """``like(planes, value)``: a scalar or a register, less its imaginary part if they are real."""
    keeps = _is_complex(value) and target.ndim == 2
    result = (
        Lanes(value.part, keeps) if isinstance(value, Lanes) else _scalar_type(target.dtype, keeps)
    )

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _unpack(context, builder, value, args[1], getattr(value, "part", target.dtype))
        return _pack(context, builder, result, parts[: 1 + keeps])

    return result(target, value), build


def permutation(source: Callable[[int, int, int], int]) -> Any:
    """Make ``permute(a, b, run)``, for a ``run`` that is a power of two below the count of lanes.

    Lane i of its result is lane ``source(i, run, lanes)`` of a and b laid end to end.
    """

    def permute(typing: Any, a: Any, b: Any, run: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            count, result = _vector_type(a.part).count, cgutils.alloca_once_value(builder, args[0])
            left, right = (_unpack(context, builder, a, value, a.part) for value in args[:2])
            for case in (1 << k for k in range(count.bit_length() - 1)):
                order = ir.VectorType(_I32, count)([source(i, case, count) for i in range(count)])
                with builder.if_then(builder.icmp_signed("==", args[2], args[2].type(case))):
                    pairs = zip(left, right, strict=True)
                    parts = [builder.shuffle_vector(p, q, order) for p, q in pairs]
                    builder.store(_pack(context, builder, a, parts), result)
            return builder.load(result)

        return a(a, b, run), build

    return intrinsic(permute)

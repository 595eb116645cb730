# SPDX-License-Identifier: GPL-3.0-or-later
"""Passes a named tuple of arrays between compiled functions by its address.

Numba passes a tuple as all its words, hundreds for a large state, at every call. That takes most
of the compile time, and much of the run time. A reference is one word, and has the same fields.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, models, register_model


class Reference(types.Type):
    """The address of a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        return "Reference", [self.target]

    def field(self, name: str) -> Any:
        """The type of a field. That of a nested named tuple is a reference too."""
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name) if name in kind.target.fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    builder.function.attributes.add("optsize")  # as in `lanes`: its loops need no unrolling
    place = cgutils.gep_inbounds(builder, value, 0, kind.target.fields.index(name))
    if isinstance(kind.field(name), Reference):
        return place
    # A tuple never changes, so its fields may stay in registers across writes to its arrays.
    return _load_constant(builder, place)


def _load_constant(builder: Any, place: Any) -> Any:
    kind = place.type.pointee
    if not hasattr(kind, "elements"):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(None)
    for i in range(len(kind.elements)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, place, 0, i))
        value = builder.insert_value(value, part, i)
    return value


@intrinsic
def refer(typing: Any, target: Any) -> Any:
    """A reference to a named tuple. Read it only in functions that call :func:`stay_apart`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return Reference(target)(target), build


@intrinsic
def stay_apart(typing: Any) -> Any:
    """Never inline this function, so that no read can move before the write in :func:`refer`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.void(), build

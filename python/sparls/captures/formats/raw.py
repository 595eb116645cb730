# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples with no header."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import sample_type
from .capture import Capture
from .channels import pick_channel
from .frames import file_frames, require_whole_frames


class RawType(NamedTuple):
    """The type of one value, and whether values come in pairs, I and then Q."""

    dtype: np.dtype
    paired: bool

    @property
    def sample_bytes(self) -> int:
        return self.dtype.itemsize * (1 + self.paired)

    def __str__(self) -> str:
        """Our name for the type, or else SigMF's."""
        ours = (name for name, other in TYPES.items() if other == self)
        order = "_be" if self.dtype.byteorder == ">" else "_le"
        return next(ours, f"{'rc'[self.paired]}{self.dtype.kind}{8 * self.dtype.itemsize}{order}")


# Name: the type of one value, whether values come as I and Q, and other names and extensions.
_TABLE = {
    "cf32": ("<f4", True, "fc32 cfile complex c64 complex64 cf cf32_le"),
    "cf64": ("<f8", True, "fc64 c128 complex128 cf64_le"),
    "cs32": ("<i4", True, "sc32 ci32 ci32_le"),
    "cs16": ("<i2", True, "sc16 ci16 c16 iq16 s16iq complex32s ci16_le"),
    "cu16": ("<u2", True, "uc16 u16iq complex32u cu16_le"),
    "cs8": ("i1", True, "sc8 ci8 c8 iq8 s8iq complex16s"),
    "cu8": ("u1", True, "uc8 u8 u8iq complex16u"),
    "f32": ("<f4", False, "rf32 float float32 rf32_le"),
    "f64": ("<f8", False, "rf64_le float64"),
}
TYPES = {name: RawType(np.dtype(code), paired) for name, (code, paired, _) in _TABLE.items()}
ALIASES = {alias: name for name, row in _TABLE.items() for alias in (name, *row[2].split())}


def read(path: Path, choice: str | None, kind: str, *, is_guess: bool) -> Capture:
    """Open a raw file, and warn of bytes that plainly are something else.

    If the type is only a guess, and is float32 as by default, such bytes are an error.
    """
    declared, size = TYPES[kind], path.stat().st_size
    data = sample_type.peek(path, [(0, size)])
    if is_guess and declared.dtype == np.float32:
        require_floats(path, data)
    require_whole_frames(path, size, declared.sample_bytes, kind)
    frames, length = file_frames(path, [(0, size)], declared.dtype, 1, paired=declared.paired)
    capture = pick_channel(str(path), frames, length, choice)
    if other := contradiction(data, declared):
        capture.warnings.append(f"{path} looks more like {other} than {kind}; see --format")
    return capture


def could_be(path: Path, kind: str) -> bool:
    """Say whether nothing in a file's bytes speaks against a type."""
    return contradiction(sample_type.peek(path, [(0, path.stat().st_size)]), TYPES[kind]) is None


def contradiction(data: np.ndarray, declared: RawType) -> RawType | None:
    """Return the type that some bytes of one channel plainly have, if not the declared one."""
    if (dtype := sample_type.likelier_type(data, declared.dtype)) is not None:
        return RawType(dtype, True)
    if not declared.paired and sample_type.is_interleaved(data, declared.dtype):
        return RawType(declared.dtype, True)
    return None


def require_floats(name: object, data: np.ndarray) -> None:
    """Raise ValueError, with a better guess, unless some bytes look like float32."""
    other = contradiction(data, TYPES["cf32"])
    if other is None:
        return
    if str(other) not in TYPES:
        raise ValueError(f"{name} looks big-endian; describe it as SigMF ({other})")
    raise ValueError(
        f"{name} does not hold 32-bit floats; its bytes look more like {other}. "
        f"Name its type, as in --format {other} (one of {', '.join(TYPES)})"
    )

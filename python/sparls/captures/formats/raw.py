# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples with no header."""

from pathlib import Path

import numpy as np

from .capture import Capture, Frames, file_frames, pick_channel, whole_frames

# Name: the type of one value, whether values come as I and Q, and other names and extensions.
TYPES = {
    "cf32": ("<f4", True, "fc32 cfile complex c64 complex64 cf cf32_le"),
    "cf64": ("<f8", True, "fc64 c128 complex128 cf64_le"),
    "cs32": ("<i4", True, "sc32 ci32 ci32_le"),
    "cs16": ("<i2", True, "sc16 ci16 c16 iq16 s16iq complex32s ci16_le"),
    "cs8": ("i1", True, "sc8 ci8 c8 iq8 s8iq complex16s"),
    "cu8": ("u1", True, "uc8 u8 u8iq complex16u"),
    "f32": ("<f4", False, "rf32 float float32 rf32_le"),
    "f64": ("<f8", False, "rf64_le float64"),
}
ALIASES = {alias: name for name, row in TYPES.items() for alias in (name, *row[2].split())}

# Magnitudes that no recorder writes, but that integers read as floats are full of.
_HUGE, _TINY = 1e15, 1e-30
# Values looked at, in each of a few places; more would only slow the opening of a file.
_PEEK = 4096


def read(path: Path, choice: str | None, kind: str, *, check: bool) -> Capture:
    """Open a raw file. With ``check``, object to bytes that plainly are something else."""
    code, paired, _ = TYPES[kind]
    dtype, size = np.dtype(code), path.stat().st_size
    octets = file_frames(path, [(0, size)], np.dtype("u1"), 8)
    if check and code == "<f4":
        check_floats(path, *octets)
    whole_frames(path, size, dtype.itemsize * (1 + paired), kind)
    frames, length = file_frames(path, [(0, size)], dtype, 1, paired=paired)
    capture = pick_channel(str(path), frames, length, choice)
    if check and dtype.kind in "iu" and (other := _other_type(_peek(*octets), kind)):
        capture.warnings.append(f"{path} looks more like {other} than {kind}; see --format")
    return capture


def _peek(octets: Frames, length: int) -> np.ndarray:
    starts = np.unique(np.linspace(0, max(length - _PEEK, 0), 16).astype(int))
    return np.concatenate([octets(at, min(at + _PEEK, length)) for at in starts]).ravel()


def _other_type(data: np.ndarray, kind: str) -> str | None:
    """Return the type that a file of integers seems to have, if that is not its own."""
    if len(np.unique(data)) <= 16:  # A code looks like anything.
        return None
    if kind != "cs32" and _plausible(data.view("<f4")) and not _is_code(data):
        return "cf32"
    from_middle = np.mean(np.abs(data - 127.5))
    if kind == "cs8" and from_middle < 32:
        return "cu8"
    return "cs8" if kind == "cu8" and from_middle > 96 else None


def _is_code(data: np.ndarray) -> bool:
    """Say whether both halves of each float take the same few values, as integers would."""
    halves = data.view("<u2").reshape(-1, 2).T
    return all(a.any() and np.isin(a[a != 0], b).mean() > 0.9 for a, b in (halves, halves[::-1]))


def check_floats(name: object, octets: Frames, length: int) -> None:
    """Raise ValueError, with a better guess, unless rows of eight bytes look like float32."""
    data = _peek(octets, length)
    singles = data.view("<f4")
    # Round doubles, such as a code of +1 and -1, have four zero bytes and then a fair float.
    code = _is_code(data)
    if _plausible(singles) and (singles[::2].any() or not singles.any()) and not code:
        return
    if _plausible(data.view("<f8")) and not code:
        guess = "cf64"
    elif _plausible(data.view(">f4")) and not code:
        raise ValueError(f"{name} looks like big-endian floats; describe it as SigMF (cf32_be)")
    elif np.mean(np.abs(data - 127.5)) < 48:
        guess = "cu8"
    else:
        # The low byte of a 16-bit value is spread otherwise than its high byte.
        low, high = (np.abs(data.view("i1")[at::2].astype(int)).mean() for at in (0, 1))
        guess = "cs8" if abs(low - high) < 0.1 * max(low, high) else "cs16"
    raise ValueError(
        f"{name} does not hold 32-bit floats; its bytes look more like {guess}. "
        f"Name its type, as in --format {guess} (one of {', '.join(TYPES)})"
    )


def _plausible(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return not values.any()
    return bool(np.mean(sizes > _HUGE) < 0.01 and np.mean(sizes < _TINY) < 0.4)

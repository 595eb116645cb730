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
# Fewer bytes than this can look like anything.
_FEWEST = 256


def read(path: Path, choice: str | None, kind: str, *, check: bool) -> Capture:
    """Open a raw file, and warn of bytes that plainly are something else.

    With ``check`` the type is only a guess, so such bytes are an error if it is float32.
    """
    code, paired, _ = TYPES[kind]
    dtype, size = np.dtype(code), path.stat().st_size
    octets = file_frames(path, [(0, size)], np.dtype("u1"), 8)
    if check and code == "<f4":
        check_floats(path, *octets)
    whole_frames(path, size, dtype.itemsize * (1 + paired), kind)
    frames, length = file_frames(path, [(0, size)], dtype, 1, paired=paired)
    capture = pick_channel(str(path), frames, length, choice)
    if other := _other_type(_peek(*octets), kind):
        capture.warnings.append(f"{path} looks more like {other} than {kind}; see --format")
    return capture


def could_be(path: Path, kind: str) -> bool:
    """Say whether nothing in a file's bytes speaks against a type."""
    octets = file_frames(path, [(0, path.stat().st_size)], np.dtype("u1"), 8)
    return _other_type(_peek(*octets), kind) is None


def _peek(octets: Frames, length: int) -> np.ndarray:
    starts = np.unique(np.linspace(0, max(length - _PEEK, 0), 16).astype(int))
    return np.concatenate([octets(at, min(at + _PEEK, length)) for at in starts]).ravel()


def _other_type(data: np.ndarray, kind: str) -> str | None:
    """Return the type that a file seems to have, if that is not its own."""
    if len(data) < _FEWEST:
        return None
    guess, code = _guess(data), TYPES[kind][0]
    floats = np.dtype(code).kind == "f"
    if not floats and guess in ("cf32", "cf64") and _fills_floats(data, guess):
        # Large positive integers of 32 bits are fair floats too; negative ones are not.
        return guess if kind != "cs32" or np.mean(data.view("<i4") < 0) > 0.2 else None
    if len(np.unique(data)) <= 16 or (floats and _is_code(data)):  # A code looks like anything.
        return None
    if floats:
        if guess not in TYPES or TYPES[guess][0] != code:
            return guess
        return guess if kind != guess and _is_interleaved(data.view(code)) else None
    low, high = _byte_sizes(data)
    from_middle = np.mean(np.abs(data - 127.5))
    signs = {
        "cs16": kind in ("cs8", "cu8") and abs(low - 64) < 3 and high < 40,
        "cu8": kind in ("cs8", "cs16") and from_middle < 28,
        "cs8": from_middle > 96 and (kind == "cu8" or (kind == "cs16" and guess == "cs8")),
    }
    return next((other for other, seen in signs.items() if seen), None)


def _byte_sizes(data: np.ndarray) -> tuple[float, float]:
    """Return the mean magnitudes of the even and of the odd bytes, taken as signed."""
    low, high = np.abs(data.view("i1").astype(int)).reshape(-1, 2).mean(axis=0)
    return float(low), float(high)


def _fills_floats(data: np.ndarray, kind: str) -> bool:
    """Say whether nearly all values are of one scale, as integers read as floats are not."""
    values = data.view(TYPES[kind][0])
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return bool(len(sizes) and np.quantile(sizes, 0.9) < 1e12 * np.quantile(sizes, 0.25))


def _is_interleaved(values: np.ndarray) -> bool:
    """Say whether values follow the next but one and not the next, as I and Q in turn do."""
    values = values[: len(values) // 2 * 2].reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        values = values[(np.abs(values) < _HUGE).all(axis=1)].astype(float)
    if len(values) < 256:
        return False
    i, q = (values - values.mean(axis=0)).T
    scale = np.sqrt((i @ i) * (q @ q))
    within, across = abs(i @ q), max(abs(q[:-1] @ i[1:]), (i[:-1] @ i[1:] + q[:-1] @ q[1:]) / 2)
    return bool(across > max(0.15 * scale, 4 * within))


def _is_code(data: np.ndarray) -> bool:
    """Say whether both halves of each float take the same few values, as integers would."""
    halves = data.view("<u2").reshape(-1, 2).T
    return all(a.any() and np.isin(a[a != 0], b).mean() > 0.9 for a, b in (halves, halves[::-1]))


def check_floats(name: object, octets: Frames, length: int) -> None:
    """Raise ValueError, with a better guess, unless rows of eight bytes look like float32."""
    guess = _guess(_peek(octets, length))
    if guess == "cf32_be":
        raise ValueError(f"{name} looks like big-endian floats; describe it as SigMF (cf32_be)")
    if guess != "cf32":
        raise ValueError(
            f"{name} does not hold 32-bit floats; its bytes look more like {guess}. "
            f"Name its type, as in --format {guess} (one of {', '.join(TYPES)})"
        )


def _guess(data: np.ndarray) -> str:
    """Return the complex type that some bytes resemble most."""
    singles = data.view("<f4")
    # Round doubles, such as a code of +1 and -1, have four zero bytes and then a fair float.
    code = _is_code(data)
    if _plausible(singles) and (singles[::2].any() or not singles.any()) and not code:
        return "cf32"
    if _plausible(data.view("<f8")) and not code:
        return "cf64"
    if _plausible(data.view(">f4")) and not code:
        return "cf32_be"
    if np.mean(np.abs(data - 127.5)) < 48:
        return "cu8"
    # The low byte of a 16-bit value is spread otherwise than its high byte.
    low, high = _byte_sizes(data)
    return "cs8" if abs(low - high) < 0.1 * max(low, high) else "cs16"


def _plausible(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return not values.any()
    return bool(np.mean(sizes > _HUGE) < 0.01 and np.mean(sizes < _TINY) < 0.4)

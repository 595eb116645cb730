# SPDX-License-Identifier: GPL-3.0-or-later
"""What GNU Radio's File Meta Sink writes. Its headers are decoded here, to need no GNU Radio."""

import io
import struct
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .capture import Capture, Gap, positive_rate
from .channels import pick_channel
from .frames import Extent, file_frames
from .signatures import read_head, readable_format

_HEADER_BYTES = 149  # Of the fixed part. Other tags follow it.
_DEFAULT_SEGMENT_SAMPLES = 1_000_000
# No gap is this many seconds long. A clock that jumps so far has been set.
_LONGEST_GAP = 1e6
# By gr_file_types.
_TYPES = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
# By the tag of a serialised PMT.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIRS, _TUPLE = 0x02, (0x07, 0x09), 0x0C


class Segment(NamedTuple):
    """A run of samples under one header, and the ``rx_time`` of its first: seconds, fraction."""

    extent: Extent
    length: int
    rate: float | None
    time: tuple[int, float]


def detached_header(path: Path) -> Path | None:
    """Return the header file that belongs to a data file, if there is one."""
    header = path.with_name(path.name + ".hdr")
    return header if header.is_file() and readable_format(read_head(header)) == "meta" else None


def read(path: Path, choice: str | None) -> Capture:
    """Open a recording with attached headers, or either file of a detached one."""
    if path.suffix.lower() == ".hdr":
        path = path.with_suffix("")
    detached = detached_header(path)
    source = detached or path
    with open(source, "rb") as file:
        first = _header(file, source)
        segments = _segments(file, source, attached=not detached)
    dtype = np.dtype(_TYPES[first["type"]])
    channels = max(first["size"] // (dtype.itemsize * (1 + first["cplx"])), 1)
    extents = [(0, path.stat().st_size)] if detached else [part.extent for part in segments]
    frames, length = file_frames(path, extents, dtype, channels, paired=first["cplx"])
    capture = pick_channel(str(path), frames, length, choice)
    capture.files = [path, source]
    rates = {part.rate for part in segments if part.length} or {segments[0].rate}
    if len(rates) > 1:
        capture.warnings.append(f"{path}: the sample rate changes during the recording")
    elif rate := rates.pop():
        capture.sample_rate = rate
        jumps = [jump for jump in time_jumps(segments, rate) if 0 < jump.sample < length]
        if _fits_rate(jumps, segments):
            capture.gaps = jumps
        else:
            capture.warnings.append(f"{path}: rx_time does not fit rx_rate; took no gaps from it")
    return capture


def _segments(file: IO[bytes], path: Path, *, attached: bool) -> list[Segment]:
    segments, at, end = [], 0, path.stat().st_size
    while at + _HEADER_BYTES <= end:
        file.seek(at)
        header = _header(file, path)
        at, size = at + header["strt"], header["bytes"]
        if attached:
            file.seek(min(at, end))
            # The sink fills in the length when a segment ends, so a killed one leaves zero.
            if at + size > end or (not size and readable_format(file.read(4)) != "meta"):
                size = max(end - at, 0)
        rate = positive_rate(header.get("rx_rate"))
        extent = min(at, end), size
        segments.append(Segment(extent, size // header["size"], rate, header["rx_time"]))
        at += size if attached else 0
    return segments


def time_jumps(segments: list[Segment], rate: float) -> list[Gap]:
    """Return where the radio's clock jumps, against the count of samples in the file.

    Not every ``rx_time`` is the radio's. After a full segment the sink adds its duration to the
    last one, and when another tag starts a segment it repeats the last one unchanged.
    """

    def samples_between(earlier: Segment, later: Segment) -> float:
        return ((later.time[0] - earlier.time[0]) + (later.time[1] - earlier.time[1])) * rate

    jumps, sample = [], 0
    anchor, anchor_sample = segments[0], 0  # The last stamp that was the radio's.
    for before, segment in pairwise(segments):
        sample += before.length
        if round(samples_between(before, segment)) in (0, before.length):
            continue
        dropped = round(samples_between(anchor, segment)) - (sample - anchor_sample)
        if dropped and abs(dropped) < _LONGEST_GAP * rate:
            jumps.append(Gap(sample, dropped))
        anchor, anchor_sample = segment, sample
    return jumps


def _fits_rate(jumps: list[Gap], segments: list[Segment]) -> bool:
    """Rule out a clock that runs backwards, and a sink whose relative rate is not in rx_rate.

    Such a sink counts time from zero, and seems to lose the same after every full segment.
    """
    period = segments[0].length
    is_regular = jumps == [Gap(period * k, jump.dropped) for k, jump in enumerate(jumps, 1)]
    is_regular &= len({jump.dropped for jump in jumps}) == 1 and segments[0].time == (0, 0)
    is_the_sinks = is_regular and (len(jumps) > 1 or period == _DEFAULT_SEGMENT_SAMPLES)
    return not is_the_sinks and all(jump.dropped > 0 for jump in jumps)


def _header(file: IO[bytes], path: Path) -> dict[str, Any]:
    at = file.tell()
    try:
        items, header = _value(io.BytesIO(file.read(_HEADER_BYTES))), {}
        while items is not None:
            (key, value), items = items
            header[key] = value
        sizes = header["strt"] - _HEADER_BYTES, header["bytes"], header["size"] - 1, header["cplx"]
        seconds, fraction = header.get("rx_time", (0, 0))
        header["rx_time"] = int(seconds), float(fraction)
        if header["type"] not in _TYPES or min(sizes) < 0 or not abs(fraction) < 2**64:
            raise ValueError("impossible field")
    except (struct.error, KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{path} has no valid GNU Radio metadata header at byte {at}; "
            "if it holds plain samples, name their type with --format"
        ) from error
    return header


def _value(stream: IO[bytes]) -> Any:
    """Decode one serialised PMT, of the few types that a header has."""

    def number(code: str) -> Any:
        return struct.unpack(code, stream.read(struct.calcsize(code)))[0]

    tag = number("B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag == _SYMBOL:
        return stream.read(number(">H")).decode()
    if tag in _PAIRS:
        return _value(stream), _value(stream)
    if tag == _TUPLE:
        return [_value(stream) for _ in range(number(">I"))]
    return number(_NUMBERS[tag])

# SPDX-License-Identifier: GPL-3.0-or-later
"""One SigMF recording: from its metadata and its bytes to a capture."""

import re
from itertools import pairwise

import numpy as np

from . import raw, sample_type, signatures
from .capture import Capture, Gap, positive_rate
from .channels import pick_channel
from .frames import Extent, Source, file_frames, require_whole_frames
from .sigmf_metadata import Metadata, whole_number

_DATATYPE = re.compile(r"([cr]?)(f16|f32|f64|[isu](?:8|16|32|64))(?:[_-]?([lb]e))?")


def open_recording(
    name: str, metadata: Metadata, source: Source, dataset: Extent, choice: str | None
) -> Capture:
    """Open the samples that lie in the ``dataset`` extent of ``source``."""
    datatype, notes = str(metadata.info.get("datatype", "")).strip().lower(), []
    if not datatype:
        raw.require_floats(name, sample_type.peek(source, [dataset]))
        datatype = "cf32_le"
        notes.append(f"{name} has no core:datatype; its samples look like cf32_le")
    declared = _parse_datatype(name, datatype)
    channels = whole_number(name, metadata.info, "num_channels", 1) or 1
    frame_bytes = declared.sample_bytes * channels

    extents = _extents(name, metadata, dataset, frame_bytes)
    octets, size = file_frames(source, extents, np.dtype("u1"), 1)
    head = octets(0, min(size, signatures.HEAD_BYTES)).tobytes()
    signatures.refuse_container(f"the data file of {name}", head)
    require_whole_frames(name, size, frame_bytes, datatype)
    frames, length = file_frames(source, extents, declared.dtype, channels, paired=declared.paired)
    capture = pick_channel(name, frames, length, choice)

    # Real channels in turn are interleaved, just as I and Q are.
    expected = declared._replace(paired=declared.paired or channels > 1)
    if other := raw.contradiction(sample_type.peek(source, extents), expected):
        notes.append(
            f"{name} declares {datatype}, but its samples look more like {other}; "
            "mend core:datatype, or see --format"
        )
    capture.warnings += notes
    _add_tuning(capture, metadata)
    try:
        capture.gaps = _gaps(name, metadata, length)
    except ValueError as error:
        capture.warnings.append(f"{error}; took no gaps from it")
    return capture


def _parse_datatype(name: str, datatype: str) -> raw.RawType:
    parts = _DATATYPE.fullmatch(datatype) or _DATATYPE.fullmatch(raw.ALIASES.get(datatype, ""))
    if not parts:
        raise ValueError(
            f"{name} has the unknown core:datatype {datatype!r}; it should be like cf32_le"
        )
    order, kind = ">" if parts[3] == "be" else "<", parts[2][0].replace("s", "i")
    return raw.RawType(np.dtype(f"{order}{kind}{int(parts[2][1:]) // 8}"), parts[1] == "c")


def _extents(name: str, metadata: Metadata, dataset: Extent, frame_bytes: int) -> list[Extent]:
    """Return the parts of a dataset that lie between its headers and its trailing bytes."""
    extents, at, done = [], dataset[0], 0
    for segment in metadata.segments:
        if header_bytes := whole_number(name, segment, "header_bytes"):
            first = whole_number(name, metadata.info, "offset")
            start = max(whole_number(name, segment, "sample_start") - first, done)
            extents.append((at, (start - done) * frame_bytes))
            at, done = sum(extents[-1]) + header_bytes, start
    rest = sum(dataset) - whole_number(name, metadata.info, "trailing_bytes") - at
    if rest < 0:
        raise ValueError(f"{name} is cut off: its data file is shorter than its metadata says")
    return [*extents, (at, rest)]


def _add_tuning(capture: Capture, metadata: Metadata) -> None:
    """Take the sample rate, and warn of a change of frequency."""
    # The first drafts of the standard kept the rate in the capture segments.
    sections = (metadata.info, *metadata.segments)
    rates = [section["sample_rate"] for section in sections if "sample_rate" in section]
    capture.sample_rate = positive_rate(rates[0]) if rates else None
    if rates and capture.sample_rate is None:
        capture.warnings.append(
            f"{capture.name}: ignored the core:sample_rate {rates[0]!r}; give --rate"
        )
    if len({str(part["frequency"]) for part in metadata.segments if "frequency" in part}) > 1:
        capture.warnings.append(f"{capture.name}: the radio was retuned during the recording")


def _gaps(name: str, metadata: Metadata, length: int) -> list[Gap]:
    """Return where the radio's count of samples, ``global_index``, jumps ahead of the file's."""
    counted = [segment for segment in metadata.segments if "global_index" in segment]
    if not counted:
        return []
    first = whole_number(name, metadata.info, "offset")
    leads = {first: 0}  # By sample: how far the radio's count is ahead. By default, not at all.
    for segment in counted:
        start = whole_number(name, segment, "sample_start")
        leads[start] = whole_number(name, segment, "global_index") - start
    steps = [
        Gap(start - first, lead - earlier)
        for (_, earlier), (start, lead) in pairwise(sorted(leads.items()))
    ]
    if any(step.dropped < 0 for step in steps):
        raise ValueError(f"{name}: core:global_index runs backwards")
    return [step for step in steps if step.dropped and 0 < step.sample < length]

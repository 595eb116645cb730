# SPDX-License-Identifier: GPL-3.0-or-later
import json
import tarfile

import numpy as np
import pytest
import sigmf
from capture_writers import FORMATS, RATE, bare_sigmf, pairs, quantised
from formats.samples import SHORTS, SIGNAL, assert_signal, noise
from gnuradio.sparls import read_capture


@pytest.mark.parametrize("kind", ["c", "r"])
@pytest.mark.parametrize("value", ["f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8"])
@pytest.mark.parametrize("order", ["<", ">"])
def test_every_sigmf_datatype_in_three_channels(kind, value, order, tmp_path):
    signal = SIGNAL if kind == "c" else SIGNAL.real
    channels = np.stack([signal[::-1], signal, signal / 2], axis=1)
    data = quantised(channels.view(np.float32), f"{order}{value[0]}{int(value[1:]) // 8}")
    datatype = kind + value + {"<": "_le", ">": "_be"}[order] * (value[1:] != "8")
    assert sigmf.sigmffile.dtype_info(datatype)["sample_size"] * channels.size == data.nbytes
    path = bare_sigmf(tmp_path / "a", data, {"core:datatype": datatype, "core:num_channels": 3})
    assert_signal(read_capture(f"{path}:1"), min(int(value[1:]), 24), signal)
    with pytest.raises(ValueError, match=r"3 channels.*meta:0, .*meta:1, .*meta:2"):
        read_capture(path)


@pytest.mark.parametrize(
    ("info", "captures", "rate"),
    [
        ({"core:datatype": "cf32"}, [], None),
        (
            {"core:datatype": "CF32_LE", "core:sample_rate": "1e6", "core:version": "0.0.1"},
            None,
            1e6,
        ),
        ({"datatype": "fc32", "sample_rate": 5, "core:num_channels": None}, [{}], 5),
        ({"core:datatype": "cf32_le"}, [{"core:sample_rate": 2e6}], 2e6),
        ({"core:datatype": "cf32_le", "core:sample_rate": 0, "core:sha512": "wrong"}, {}, None),
        ({"core:datatype": "cf32_le", "core:dataset": "C:\\moved\\away.bin"}, [], None),
        ({}, [], None),
    ],
)
def test_imperfect_sigmf_metadata(info, captures, rate, tmp_path):
    capture = read_capture(bare_sigmf(tmp_path / "a", SIGNAL, info, captures=captures))
    assert_signal(capture, 24)
    assert capture.sample_rate == rate


def test_sigmf_without_a_datatype_is_not_misread(tmp_path):
    with pytest.raises(ValueError, match="cs16"):
        read_capture(bare_sigmf(tmp_path / "a", SHORTS, {}))


def test_sigmf_dataset_with_headers_between_its_samples(tmp_path):
    (tmp_path / "other.bin").write_bytes(b"head" + SHORTS[:2000] + b"xy" + SHORTS[2000:] + b"end")
    info = {"core:datatype": "ci16_le", "core:dataset": "other.bin", "core:trailing_bytes": 3}
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 4},
        {"core:sample_start": 500, "core:header_bytes": 2},
    ]
    assert_signal(read_capture(bare_sigmf(tmp_path / "a", b"", info, captures=captures)))


def test_an_archive_of_several_recordings_lists_them(tmp_path):
    with tarfile.open(path := tmp_path / "both.sigmf", "w") as archive:
        for name, signal in (("tx", SIGNAL), ("rx", -SIGNAL)):
            bare_sigmf(tmp_path / name, signal, {"core:datatype": "cf32_le"})
            for suffix in (".sigmf-meta", ".sigmf-data"):
                archive.add(tmp_path / (name + suffix), f"{name}/{name}{suffix}")
    assert_signal(read_capture(f"{path}:rx"), 24, -SIGNAL)
    with pytest.raises(ValueError, match=r"sigmf:tx, .*sigmf:rx"):
        read_capture(path)


@pytest.mark.parametrize(
    ("dtype", "declared", "seen"),
    [
        ("<f4", "ci16_le", "cf32"),
        ("<f4", "cf32_be", "cf32"),
        ("<f4", "cf64_le", "cf32"),
        ("<f4", "rf32_le", "cf32"),
        ("<i2", "cf32_le", "cs16"),
        ("<i2", "cu16_le", "cs16"),
        (">i2", "ci16_le", "ci16_be"),
        ("u1", "ci8", "cu8"),
    ],
)
def test_samples_that_contradict_the_datatype(dtype, declared, seen, tmp_path):
    data = quantised(pairs(0.1 * noise(4096, smoothing=3)), dtype)
    (warning,) = read_capture(bare_sigmf(tmp_path / "a", data, {"datatype": declared})).warnings
    assert f"declares {declared}, but its samples look more like {seen};" in warning


@pytest.mark.parametrize(
    ("offset", "segments", "gaps"),
    [
        (0, [(0, 0), (500, 1000)], [(500, 500)]),
        (
            0,
            [(0, None), (500, 1000), (600, None), (700, 1200), (900, 1407)],
            [(500, 500), (900, 7)],
        ),
        (0, [(0, 10**18), (10, 10**18 + 11), (9000, 10**18 + 9999)], [(10, 1)]),
        (4000, [(4000, 50), (4100, 250)], [(100, 100)]),
        (0, [(0, 700), (500, 0)], None),
        (0, [(0, 0), (500, "many")], None),
    ],
)
def test_gaps_from_the_global_index(offset, segments, gaps, tmp_path):
    captures = [{"core:sample_start": start, "core:global_index": at} for start, at in segments]
    info = {"core:datatype": "cf32_le", "core:offset": offset}
    capture = read_capture(bare_sigmf(tmp_path / "a", SIGNAL, info, captures=captures))
    assert_signal(capture, 24)
    assert capture.gaps == (gaps or [])
    assert bool(capture.warnings) == (gaps is None)


@pytest.mark.parametrize("as_tuples", [False, True])
def test_a_collection_that_the_library_wrote(as_tuples, tmp_path):
    for name, signal in (("tx.1", SIGNAL), ("rx.1", -SIGNAL)):
        FORMATS["a.sigmf-meta"][0](tmp_path / f"{name}.sigmf-meta", signal)
    path = tmp_path / "link.sigmf-collection"
    sigmf.SigMFCollection(["tx.1.sigmf-meta", "rx.1.sigmf-meta"], base_path=tmp_path).tofile(path)
    if as_tuples:
        path.write_text(json.dumps({"collection": {"core:streams": [["tx.1", ""], ["rx.1", ""]]}}))
    for choice in ("rx.1", "1", "rx.1:0"):
        assert_signal(capture := read_capture(f"{path}:{choice}"), 16, -SIGNAL)
    assert capture.sample_rate == RATE
    assert tmp_path / "rx.1.sigmf-data" in capture.files
    with pytest.raises(ValueError, match=r"collection:tx\.1, .*collection:rx\.1"):
        read_capture(path)
    (tmp_path / "tx.1.sigmf-meta").unlink()
    with pytest.raises(FileNotFoundError, match=r"tx\.1\.sigmf-meta is missing"):
        read_capture(f"{path}:0")


@pytest.mark.parametrize("text", ["[]", "{}", '{"collection": {"core:streams": [7]}}'])
def test_a_collection_without_recordings(text, tmp_path):
    (tmp_path / "a.sigmf-collection").write_text(text)
    with pytest.raises(ValueError, match="no SigMF collection"):
        read_capture(tmp_path / "a.sigmf-collection")

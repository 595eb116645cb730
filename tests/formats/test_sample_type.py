# SPDX-License-Identifier: GPL-3.0-or-later
import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from capture_writers import pairs, quantised
from formats.samples import SHORTS, SIGNAL, assert_signal, noise
from gnuradio.sparls import read_capture
from gnuradio.sparls.captures.formats import sample_type
from hypothesis import given
from hypothesis import strategies as st


@pytest.mark.parametrize("level", [0.01, 0.1, 1])
@pytest.mark.parametrize(
    ("dtype", "kind"), [("<i2", "cs16"), ("i1", "cs8"), ("u1", "cu8"), ("<f8", "cf64")]
)
def test_bytes_of_another_type_get_a_message(dtype, kind, level, tmp_path):
    level = max(level, 0.1) if dtype.endswith("1") else level
    quantised(pairs(SIGNAL * level), dtype).tofile(path := tmp_path / "capture.bin")
    with pytest.raises(ValueError, match=f"--format {kind}"):
        read_capture(path)
    assert_signal(read_capture(path, kind), 8, SIGNAL * level)


@given(st.floats(-12, 9), st.floats(0, 0.99))
def test_floats_of_any_size_are_plausible(tmp_path_factory, exponent, padding):
    signal = SIGNAL * np.float32(10**exponent)
    signal[: int(padding * len(signal))] = 0
    signal.tofile(path := tmp_path_factory.mktemp("raw") / "capture")
    np.testing.assert_array_equal(read_capture(path).samples, signal)


@pytest.mark.parametrize(
    ("name", "dtype", "kind"),
    [("a.cs8", "u1", "cu8"), ("a.cu8", "i1", "cs8"), ("a.cs16", "f4", "cf32")],
)
def test_a_wrong_extension_gets_a_warning(name, dtype, kind, tmp_path):
    quantised(pairs(SIGNAL), dtype).tofile(tmp_path / name)
    assert f"looks more like {kind}" in read_capture(tmp_path / name).warnings[0]


@pytest.mark.parametrize(
    ("dtype", "kind", "given"),
    [
        *(("<f4", "cf32", given) for given in ("cs16", "cs32", "cu8", "f32", "cf64")),
        ("<i2", "cs16", "cf32"),
        ("<i2", "cs16", "cs8"),
        ("u1", "cu8", "cs16"),
    ],
)
def test_a_wrong_format_gets_a_warning(dtype, kind, given, tmp_path):
    signal = 0.1 * noise(4096, smoothing=3)
    quantised(pairs(signal), dtype).tofile(path := tmp_path / "capture.bin")
    assert f"looks more like {kind} than {given}" in read_capture(path, given).warnings[0]
    assert read_capture(path, kind).warnings == []


def test_a_format_that_belies_the_extension_gets_a_warning(tmp_path):
    SIGNAL.tofile(tmp_path / "ref.cf32")
    assert "is named as cf32" in read_capture(tmp_path / "ref.cf32", "f32").warnings[0]


@pytest.mark.parametrize("dtype", ["<i2", "i1"])
def test_a_code_of_integers_does_not_pass_for_floats(dtype, tmp_path):
    quantised(0.5 * np.sign(pairs(SIGNAL[:3000])), dtype).tofile(tmp_path / "code.bin")
    with pytest.raises(ValueError, match="does not hold 32-bit floats"):
        read_capture(tmp_path / "code.bin")


@pytest.mark.parametrize("dtype", ["<i2", ">u2", "<i4"])
def test_the_description_of_noise_is_as_long_as_its_entropy(dtype):
    values = quantised(pairs(0.05 * noise(20_000)), dtype)
    entropy = np.log2(values.std() * np.sqrt(2 * np.pi * np.e)) / values.itemsize
    length = sample_type.description_length(values.ravel().view(np.uint8), np.dtype(dtype))
    assert length == pytest.approx(entropy, abs=0.1)


TIME = np.arange(4096)
HONEST_SIGNALS = {
    "tone": np.exp(0.0123j * TIME),
    "bpsk": np.sign(noise(4096).real) + 0j,
    "qpsk": np.sign(noise(4096).view(float)).view(complex) / np.sqrt(2),
    "real": noise(4096).real + 0j,
    "offset": 0.1 * noise(4096) + 0.6,
    "bursts": noise(4096) * np.where(TIME % 1000 < 100, 1, 0.01),
    "decay": noise(4096) * np.exp(-TIME / 100),
}


@pytest.mark.parametrize("name", HONEST_SIGNALS)
def test_no_false_alarm_on_a_true_type(name):
    for level in (0.003, 0.2, 0.69, 0.99):
        values = np.clip(pairs(level * HONEST_SIGNALS[name]), -0.99, 0.99)
        for dtype in ("<f4", "<f8", ">f4", "<i2", ">i2", "<u2", "i1", "u1"):
            data = quantised(values, dtype).ravel().view(np.uint8)
            assert sample_type.likelier_type(data, np.dtype(dtype)) is None, (level, dtype)


def packed(module):
    return module.compress(SHORTS)


def zipped(name):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, SHORTS)
    return stream.getvalue()


@pytest.mark.parametrize("name", ["a.cs16", "a.cf32", "a.csv", "a.bin"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (packed(gzip), "gzip file.*unpack"),
        (packed(bz2), "bzip2"),
        (packed(lzma), "xz"),
        (zipped("rx.cs16"), "zip archive"),
        (zipped("[Content_Types].xml"), "spreadsheet.*save it as CSV"),
        (tarfile.TarInfo("rx.cs16").tobuf() + SHORTS, "tar archive"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_container_is_not_read_as_samples(name, data, message, tmp_path):
    (tmp_path / name).write_bytes(data + bytes(-len(data) % 8))
    with pytest.raises(ValueError, match=message):
        read_capture(tmp_path / name)
    assert read_capture(tmp_path / name, "cs16").warnings

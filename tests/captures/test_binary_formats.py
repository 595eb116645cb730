# SPDX-License-Identifier: GPL-3.0-or-later
import io
import tarfile

import numpy as np
import pytest
import sigmf
import soundfile
from capture_writers import FORMATS, RATE, bare_sigmf, chunk, pairs, quantised, riff
from gnuradio.sparls import align, read_capture
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from synthetic_captures import Scene, noise

SIGNAL = (0.2 * noise(np.random.default_rng(0), 3001)).astype(np.complex64)
SHORTS = quantised(pairs(SIGNAL), "<i2").tobytes()


def assert_signal(capture, bits=16, signal=SIGNAL):
    assert capture.samples.dtype == signal.dtype
    np.testing.assert_allclose(capture.samples, signal, rtol=0, atol=3 * 2.0**-bits)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_signal_and_its_rate(name, tmp_path):
    write, bits, has_rate = FORMATS[name]
    write(tmp_path / name, SIGNAL)
    capture = read_capture(tmp_path / name)
    assert_signal(capture, bits)
    assert capture.sample_rate == (RATE if has_rate else None)
    assert bool(capture.warnings) == (name in ("columns.npy", "rows.npy"))
    np.testing.assert_array_equal(capture.read(511, 1403), capture.samples[511:1403])


@pytest.mark.parametrize("name", [name for name in FORMATS if not name.endswith("csv")])
def test_a_damaged_file_is_read_or_refused_in_words(name, tmp_path):
    path = tmp_path / name
    FORMATS[name][0](path, SIGNAL[:300])
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    damaged = [whole[:size] for size in (0, 1, 5, 13, 30, 45, 100, 160, len(whole) - 1)]
    for at in rng.integers(min(len(whole), 200), size=12):
        damaged.append(whole[:at] + bytes([rng.integers(256)]) + whole[at + 1 :])
    for data in damaged:
        path.write_bytes(data)
        try:
            capture = read_capture(path)
            assert len(capture.samples) == len(capture) > 0
        except (ValueError, OSError) as error:
            assert str(tmp_path) in str(error)


@pytest.mark.parametrize(
    ("name", "frames"),
    [
        ("sigmf_logo.sigmf-meta", 288_000),
        ("sigmf_logo.sigmf-data:1", 288_000),
        ("ao27.wav", 107_028),
        ("equisat.wav", 34_944),
    ],
)
def test_real_files_have_their_exact_length(recordings, name, frames):
    assert read_capture(recordings / "formats" / name).samples.shape == (frames,)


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
    signal = 0.1 * noise(np.random.default_rng(0), 4096, band=0.5)
    quantised(pairs(signal), dtype).tofile(path := tmp_path / "capture.bin")
    assert f"looks more like {kind} than {given}" in read_capture(path, given).warnings[0]
    assert read_capture(path, kind).warnings == []


def test_white_i_and_q_read_as_real_get_a_warning(tmp_path):
    paths = tmp_path / "ref.cf32", tmp_path / "rx.bin"
    for path, values in zip(paths, Scene(length=3000).make(), strict=False):
        values.tofile(path)
    ref, rx = (read_capture(path, "f32") for path in paths)
    assert "is named as cf32" in ref.warnings[0]
    assert "try --format cf32" in align(ref, rx).warnings[0]


def test_an_error_names_the_doubt_about_the_type(tmp_path):
    SIGNAL.tofile(path := tmp_path / "a.bin")
    with pytest.raises(ValueError, match=r"at least 64.*more like cf32 than cs16"):
        align(read_capture(path, "cs16"), np.arange(10.0))


@pytest.mark.parametrize("dtype", ["<i2", "i1"])
def test_a_code_of_integers_does_not_pass_for_floats(dtype, tmp_path):
    quantised(0.5 * np.sign(pairs(SIGNAL[:3000])), dtype).tofile(tmp_path / "code.bin")
    with pytest.raises(ValueError, match="does not hold 32-bit floats"):
        read_capture(tmp_path / "code.bin")


def test_real_floats(tmp_path):
    SIGNAL.real.tofile(tmp_path / "a.f32")
    assert_signal(read_capture(tmp_path / "a.f32"), 24, SIGNAL.real)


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


def test_chunks_around_the_samples_of_a_wav_are_no_samples(tmp_path):
    extras = chunk(b"auxi", b"odd"), chunk(b"data", SHORTS), chunk(b"LIST", b"INFO" * 9)
    (tmp_path / "a.wav").write_bytes(riff(*extras))
    assert_signal(read_capture(tmp_path / "a.wav"))
    assert_signal(read_capture(f"{tmp_path}/a.wav:right"), 16, SIGNAL.imag)


@pytest.mark.parametrize("stated", [0, 400, 10**6, 0x7FFFFFFF, 0xFFFFFFFF])
def test_an_interrupted_wav_is_read_to_its_end(stated, tmp_path):
    (tmp_path / "a.wav").write_bytes(riff(chunk(b"data", SHORTS + b"\1\2", stated)))
    capture = read_capture(tmp_path / "a.wav")
    assert_signal(capture)
    assert "interrupted" in capture.warnings[0]


def test_a_mono_wav_matches_libsndfile(tmp_path):
    for subtype in ("PCM_U8", "PCM_24", "ULAW"):
        soundfile.write(path := tmp_path / "a.wav", SIGNAL.real, RATE, subtype)
        assert_signal(read_capture(path), 24, soundfile.read(path, dtype="float32")[0])


def test_file_meta_by_its_header_and_after_a_kill(tmp_path):
    FORMATS["detached.dat"][0](tmp_path / "a.cf32", SIGNAL)
    assert_signal(read_capture(tmp_path / "a.cf32.hdr"), 24)
    FORMATS["attached.dat"][0](path := tmp_path / "b.cf32", SIGNAL)
    path.write_bytes(path.read_bytes()[:-83])
    assert_signal(read_capture(path), 24, SIGNAL[:-11])


def test_variables_are_chosen_or_listed(tmp_path):
    variables = {"tx": SIGNAL, "rx": np.stack([SIGNAL * 2, SIGNAL * 3]), "s": {"iq": -SIGNAL}}
    savemat(path := tmp_path / "a.mat", {**variables, "note": "text"}, do_compression=True)
    for choice, gain in (("tx", 1), ("rx:1", 3), ("s.iq", -1)):
        assert_signal(read_capture(f"{path}:{choice}"), 24, gain * SIGNAL)
    for choice in ("", ":missing"):
        with pytest.raises(ValueError, match=r"mat:tx, .*mat:rx, .*mat:s\.iq"):
            read_capture(f"{path}{choice}")


def test_i_and_q_variables_are_joined_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", Q=SIGNAL.imag, I=SIGNAL.real, t=np.arange(len(SIGNAL)))
    assert_signal(read_capture(tmp_path / "a.npz"), 24)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(stream := io.BytesIO(), np.array([{"a": 1}, None]))
    (tmp_path / "a.npy").write_bytes(stream.getvalue())
    with pytest.raises(ValueError, match="no NumPy file of numbers"):
        read_capture(tmp_path / "a.npy")


def test_a_colon_in_a_file_name_is_no_choice(tmp_path):
    SIGNAL.tofile(tmp_path / "2024-01-01T10:20:30.cf32")
    assert_signal(read_capture(tmp_path / "2024-01-01T10:20:30.cf32"), 24)

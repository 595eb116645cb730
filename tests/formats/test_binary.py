# SPDX-License-Identifier: GPL-3.0-or-later
from fractions import Fraction

import numpy as np
import pytest
import soundfile
from capture_writers import FORMATS, RATE, chunk, riff
from formats.samples import SHORTS, SIGNAL, assert_signal
from gnuradio.sparls import read_capture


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


def test_real_floats(tmp_path):
    SIGNAL.real.tofile(tmp_path / "a.f32")
    assert_signal(read_capture(tmp_path / "a.f32"), 24, SIGNAL.real)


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


def test_a_colon_in_a_file_name_is_no_choice(tmp_path):
    SIGNAL.tofile(tmp_path / "2024-01-01T10:20:30.cf32")
    assert_signal(read_capture(tmp_path / "2024-01-01T10:20:30.cf32"), 24)


def test_sdriq_with_a_damaged_header(tmp_path):
    FORMATS["16.sdriq"][0](path := tmp_path / "a.sdriq", SIGNAL)
    path.write_bytes(b"\1" + path.read_bytes()[1:])
    assert_signal(capture := read_capture(path))
    assert capture.sample_rate is None
    assert "checksum" in capture.warnings[0]
    path.write_bytes(SHORTS)
    with pytest.raises(ValueError, match="no valid SDRangel header"):
        read_capture(path)


def record_with_tags(path, tags, detached=False, relative_rate=1):
    """Tags are (sample, seconds) for rx_time, and (sample, None) for some other key."""
    import pmt
    from gnuradio import blocks, gr

    def tag(sample, seconds):
        if seconds is None:
            return gr.python_to_tag(
                (sample, pmt.intern("rx_freq"), pmt.from_double(1e9), pmt.PMT_F)
            )
        time = pmt.make_tuple(pmt.from_uint64(seconds // 1), pmt.from_double(float(seconds % 1)))
        return gr.python_to_tag((sample, pmt.intern("rx_time"), time, pmt.PMT_F))

    source = blocks.vector_source_c(SIGNAL, False, 1, [tag(*item) for item in tags])
    sink = blocks.file_meta_sink(
        8, str(path), RATE, relative_rate, blocks.GR_FILE_FLOAT, True, 700, detached_header=detached
    )
    flowgraph = gr.top_block()
    flowgraph.connect(source, sink)
    flowgraph.run()
    sink.close()
    return read_capture(path)


def at(count):
    return 1_700_000_000 + Fraction(count, RATE)


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize(
    ("tags", "gaps"),
    [
        ([(0, at(0)), (1000, at(1500)), (2400, at(RATE + 2900))], [(1000, 500), (2400, RATE)]),
        ([(0, at(0)), (300, None), (1500, at(1500)), (1600, None), (2500, at(2501))], [(2500, 1)]),
        ([(0, at(0)), (900, None), (900, at(1000))], [(900, 100)]),
        ([(1000, at(0)), (2000, at(1040))], [(2000, 40)]),
        ([(700, Fraction(5000, RATE))], [(700, 4300)]),
    ],
)
def test_gaps_from_rx_time(tags, gaps, detached, tmp_path):
    capture = record_with_tags(tmp_path / "a.dat", tags, detached)
    assert_signal(capture, 24)
    assert (capture.gaps, capture.warnings) == (gaps, [])


@pytest.mark.parametrize(("tags", "relative_rate"), [([], 0.25), ([(0, at(900)), (10, at(0))], 1)])
def test_times_that_do_not_fit_give_no_gaps(tags, relative_rate, tmp_path):
    capture = record_with_tags(tmp_path / "a.dat", tags, relative_rate=relative_rate)
    assert capture.gaps == []
    assert "rx_time does not fit" in capture.warnings[0]

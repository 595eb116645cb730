# SPDX-License-Identifier: GPL-3.0-or-later
"""Sweeps, multitones, preambles and fading: the signals and channels that people record."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from gnuradio.sparls import align, estimate_channel
from gnuradio.sparls.captures.formats import Gap, as_capture
from gnuradio.sparls.captures.reporting.text import describe
from gnuradio.sparls.channels import LINKS, draw_link
from scipy.signal import butter, chirp, fftconvolve, max_len_seq, sosfilt
from synthetic_captures import Scene, noise

RNG = np.random.default_rng


def room(rng, length):
    return np.append(
        1, 0.15 * rng.standard_normal(length) * np.exp(-6 * np.arange(length) / length)
    )


def test_a_sweep_gives_the_rooms_response_in_each_file(tmp_path):
    rng, times = RNG(0), np.arange(16_000) / 8000
    sweep, response = chirp(times, 10, times[-1], 4000, "logarithmic"), room(rng, 1500)
    rx = np.pad(fftconvolve(sweep, response), (3000, 2000))
    rx += 0.01 * rng.standard_normal(len(rx))
    summary = estimate_channel(sweep, rx, rate=8000, out=tmp_path).summary
    assert summary["method"] == "least_squares"
    assert any("samples that it was fitted to" in note for note in summary["warnings"])
    late = rx[sum(summary["analysed"][0]) // 2 : summary["analysed"][0][1]]
    assert summary["residual_db"] == pytest.approx(10 * np.log10(1e-4 / late.var()), abs=0.3)

    taps, rate = soundfile.read(tmp_path / "impulse_response.wav")
    true = np.pad(response, (3000 - summary["delay_samples"], len(taps)))[: len(taps)]
    assert (rate, np.var(taps - true) < 0.02 * np.var(true)) == (8000, True)
    table = np.genfromtxt(tmp_path / "impulse_response.csv", delimiter=",", names=True)
    assert table["real"] == pytest.approx(taps, abs=1e-6)
    assert table["delay_seconds"][taps.argmax()] == pytest.approx(3000 / 8000)
    table = np.genfromtxt(tmp_path / "frequency_response.csv", delimiter=",", names=True)
    gains = np.abs(np.exp(-2j * np.pi * np.outer(table["frequency"], np.arange(1501))) @ response)
    assert np.median(np.abs(table["gain_db"] - 20 * np.log10(gains))) < 0.1

    estimate_channel(*Scene(length=3000).make()[:2], out=tmp_path)
    assert not (tmp_path / "impulse_response.wav").exists()  # it would be the earlier run's


def speech(rng, count):
    """Syllables of a voice whose pitch glides, with pauses between them."""
    syllables = []
    while sum(map(len, syllables)) < count:
        length = rng.integers(1500, 4000)
        cycles = np.cumsum(np.linspace(*rng.uniform(0.01, 0.013, 2), length))
        pulses = np.diff(np.floor(cycles), prepend=0) + 0.01 * rng.standard_normal(length)
        vowel = sosfilt(
            butter(1, np.array([1, 2]) * rng.uniform(0.05, 0.2), "band", output="sos"), pulses
        )
        syllables += [vowel * np.hanning(length), np.zeros(rng.integers(2000))]
    return np.concatenate(syllables)[:count] + 1e-4 * rng.standard_normal(count)


@pytest.mark.parametrize("dropped", [0, 700])
def test_a_second_talker_makes_no_slip_and_hides_none(dropped):
    rng = RNG(0)
    far, near = speech(rng, 80_000), speech(rng, 80_000) * (np.arange(80_000) > 40_000)
    rx = fftconvolve(far, np.pad(room(rng, 300), (200, 0)))[:80_000] + 3 * near
    slips = align(far, np.delete(rx, np.s_[25_000 : 25_000 + dropped])).slips
    assert slips == [(pytest.approx(25_000, abs=2000), dropped)] * bool(dropped)


def test_a_loud_chirp_and_weak_data_are_both_used():
    rng, times = RNG(1), np.arange(3000) / 8000
    ref = np.append(chirp(times, 100, times[-1], 3500), 0.03 * rng.standard_normal(40_000))
    rx = np.pad(fftconvolve(ref, room(rng, 600)), (2000, 500))
    alignment = align(ref, rx + 0.001 * rng.standard_normal(len(rx)))
    assert (alignment.slips, alignment.warnings) == ([], [])
    assert alignment.length > len(ref)


def test_a_multitone_is_placed_by_the_word_before_it():
    rng, n = RNG(2), np.arange(6000)
    tones = sum(np.sin(2 * np.pi * 0.01 * k * n) for k in range(1, 5)) / 4
    ref = np.append(np.repeat(rng.choice([-0.5, 0.5], 26), 8), tones) + 0j
    scene = Scene(length=len(ref), delay=2850, snr_db=40)
    summary = estimate_channel(*scene.make(ref)[:2]).summary
    assert summary["residual_db"] < -35.5
    assert 2800 < summary["delay_samples"] < 2841 and summary["num_taps"] < 200


def test_a_comb_of_tones_with_a_guard_band_gives_no_false_path():
    lines = np.exp(2j * np.pi * RNG(0).random(128)) * (abs(np.fft.fftfreq(128)) < 0.39)
    ref, rx, _ = Scene(length=10_000, period=128, delay=30).make(np.fft.ifft(lines))
    summary = estimate_channel(ref, rx, loop=True).summary
    strong = [path["delay_samples"] for path in summary["paths"] if path["gain_db"] > -25]
    assert strong == pytest.approx([21, 30, 31, 53], abs=0.1)


def test_a_short_word_in_traffic():
    traffic = noise(RNG(3), 8000, 0.55)
    rx = np.roll(traffic, 13) + 0.4j * np.roll(traffic, 15) + 0.02 * noise(RNG(4), 8000)
    summary = estimate_channel(traffic[4000:4137], rx).summary
    assert summary["residual_db"] == pytest.approx(10 * np.log10(4e-4 / 1.16), abs=3)
    assert [burst["sample"] for burst in summary["bursts"]] == [4013]


def synchronisation_word(size):
    """LTE's primary one, a Zadoff-Chu sequence on 62 subcarriers, with its cyclic prefix."""
    k, lines = np.arange(63), np.zeros(size, complex)
    lines[k - 31] = np.exp(-1j * np.pi * 29 * k * (k + 1) / 63) * (k != 31)
    symbol = np.fft.ifft(lines) * size / 8
    return np.append(symbol[-9 * size // 128 :], symbol)


@pytest.mark.parametrize(("size", "subcarriers"), [(128, 2.7), (128, -0.94), (512, 1.85)])
def test_a_zadoff_chu_word_gets_its_true_offset_in_traffic_of_any_width(size, subcarriers):
    rng, word, starts = RNG(6), synchronisation_word(size), size * np.array([9, 40, 77])
    sent = noise(rng, 90 * size, 0.56) * np.sqrt(size / 128)
    inside = np.fft.ifft(np.fft.fft(sent) * (abs(np.fft.fftfreq(len(sent))) < 36 / size))
    for start in starts:
        sent[start:][: len(word)] += word - inside[start:][: len(word)]
    rx = np.convolve(sent, [1, 0, 0, 0.4j], "same") + 0.1 * noise(rng, len(sent))
    offset = subcarriers / size
    summary = estimate_channel(word, rx * np.exp(2j * np.pi * offset * np.arange(len(rx)))).summary
    assert summary["frequency_offset"] == pytest.approx(offset, abs=0.1 / size)
    assert [burst["sample"] for burst in summary["bursts"]] == pytest.approx(starts - 1, abs=2)


BARKER = np.repeat([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], 8) + 0j
ON_OFF = np.repeat(np.append(RNG(7).integers(2, size=500), 1), 8) + 0j


@pytest.mark.parametrize("word", [BARKER, ON_OFF], ids=["barker", "on-off"])
def test_a_keyed_burst_between_silences(word):
    clean = np.convolve(word, [1, 0, 0, 0.4j])
    rx = np.pad(clean, 2000) + 0.01 * noise(RNG(8), len(clean) + 4000)
    summary = estimate_channel(word, rx).summary
    assert summary["residual_db"] < -34
    assert [path["delay_samples"] for path in summary["paths"]] == pytest.approx(
        [2000, 2003], abs=0.1
    )


@pytest.mark.parametrize("tones", [2, 31])
def test_tones_at_unrelated_frequencies_in_a_room(tones):
    rng, n = RNG(0), np.arange(20_000)
    x = sum(np.sin(2 * np.pi * (f * n + rng.random())) for f in np.geomspace(0.002, 0.4, tones))
    clean = np.convolve(x, room(rng, 3000)[:300])
    rx = np.pad(clean, 2000) + 0.01 * clean.std() * rng.standard_normal(len(clean) + 4000)
    assert estimate_channel(x, rx).summary["residual_db"] < -36


def test_each_burst_gets_its_own_offset_and_a_partial_copy_is_none():
    rng = RNG(5)
    word, rx = noise(rng, 400, 0.8), 0.03 * noise(rng, 30_000)
    starts, offsets = [500, 1700, 9000, 9650, 25_000], [0.002, -0.01, 0.002, 0.03, 0]
    for start, offset in zip(starts, offsets, strict=True):
        sent = np.convolve(np.append(word, noise(rng, 200, 0.8)), [1, 0, 0, 0.4j])
        rx[start:][: len(sent)] += sent * np.exp(
            2j * np.pi * (offset * np.arange(603) + rng.random())
        )
    rx[15_000:15_400] += np.append(word[:200], noise(rng, 200))
    bursts = estimate_channel(word, rx).summary["bursts"]
    assert [burst["sample"] for burst in bursts] == starts
    assert [burst["frequency_offset"] for burst in bursts] == pytest.approx(offsets, abs=2e-5)
    assert [burst["residual_db"] for burst in bursts] == pytest.approx([-31] * 5, abs=1)


def test_rumble_outside_the_band_changes_no_path():
    rng = RNG(6)
    ref = sosfilt(butter(6, [0.3, 0.5], "band", output="sos"), rng.standard_normal(20_000))
    rumble = sosfilt(butter(2, 0.004, output="sos"), rng.standard_normal(len(ref)))
    rx = np.roll(ref, 120) - 0.5 * np.roll(ref, 160) + 10 * ref.std() * rumble / rumble.std()
    paths = estimate_channel(ref, rx + 0.004 * rng.standard_normal(len(ref))).summary["paths"]
    assert [path["delay_samples"] for path in paths] == pytest.approx([120, 160], abs=0.1)


def test_data_bits_on_a_looped_code_are_no_slips():
    code = 2.0 * max_len_seq(9)[0] - 1 + 0j
    bits = np.repeat([1, -1, 1], 40 * len(code))
    rx = np.roll(np.tile(code, 120) * bits, 123) * np.exp(0.004j * np.arange(len(bits)))
    alignment = align(code, rx + 2 * noise(RNG(7), len(rx)), loop=True)
    assert alignment.slips == []
    assert alignment.frequency_offset == pytest.approx(0.004 / (2 * np.pi), abs=1e-6)


def test_whole_periods_that_are_dropped_move_the_phase():
    scene = Scene(length=40_000, period=1024, offset=1e-4, drops=((21_000, 2048),))
    assert align(*scene.make()[:2], loop=True).slips == [(pytest.approx(21_000, abs=3), 0)]


def test_a_gap_that_the_file_declares_is_followed_however_long():
    ref = noise(RNG(8), 2**15 * 10).astype(np.complex64)
    rx = as_capture(np.delete(np.roll(ref, 5), np.s_[10_000:310_000]), "RX")
    rx.gaps = [Gap(10_000, 300_000)]
    assert align(ref, rx).slips == [(10_000, 300_000)]


def test_a_fading_link_gets_its_paths_and_doppler_and_no_false_correction():
    link = LINKS["HF poor"]
    x, d, _, delays = draw_link("HF poor", 30, 0, 300_000)
    report = estimate_channel(x, d, rate=link.sample_rate)
    summary, spread = report.summary, link.doppler_hz / np.sqrt(2)
    assert (summary["corrections"], summary["residual_db"] < -28) == ([], True)
    assert [path["delay_samples"] for path in summary["paths"]] == pytest.approx(delays, abs=0.1)
    assert [p["doppler_spread_hz"] for p in summary["paths"]] == pytest.approx(
        [spread] * 2, rel=0.2
    )
    assert summary["coherence_time_seconds"] == pytest.approx(0.242 / link.doppler_hz, rel=0.2)
    assert summary["rice_factor_db"] < 3
    assert "Doppler" in str(report)


def test_a_cluster_in_fast_fading_gets_no_false_path():
    x, d, _, delays = draw_link("LTE ETU 300 Hz", 30, 1)
    listed = [path["delay_samples"] for path in estimate_channel(x, d).summary["paths"]]
    assert listed[:3] + listed[4:] == pytest.approx(delays[[0, 1, 2, 5, 6, 7, 8]], abs=0.05)
    assert delays[3] < listed[3] < delays[4]  # too close to be told apart


def test_a_summary_of_the_first_release_still_prints():
    summary = json.loads((Path(__file__).parent / "data" / "summary_v1.json").read_text())
    assert "residual        -30.0 dB" in describe(summary)
    assert summary.keys() <= estimate_channel(*Scene(length=3000).make()[:2]).summary.keys()

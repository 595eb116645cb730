# SPDX-License-Identifier: GPL-3.0-or-later
"""What `align` measures, against the truth of synthetic captures."""

import numpy as np
import pytest
from gnuradio.sparls import JakesChannel, align
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import max_len_seq, resample_poly
from synthetic_captures import Scene, noise

RNG = np.random.default_rng


def excess_db(alignment, scene):
    """What plain least squares leaves of the aligned arrays, over the scene's noise."""
    x, d = alignment.arrays()
    rows = np.lib.stride_tricks.sliding_window_view(x, alignment.num_taps)
    pick = np.arange(0, len(rows), max(len(rows) // 2000, 1))
    rows, d = rows[pick].astype(complex), d[alignment.num_taps - 1 :][pick]
    left = d - rows @ np.linalg.lstsq(rows, d, rcond=None)[0]
    return 10 * np.log10(np.var(left) / np.var(d)) - scene.floor_db


def covers(alignment, scene, shift=0):
    lags = shift + scene.delay + np.array(list(scene.paths)) - alignment.delay_samples
    return lags.min() >= 0 and lags.max() < alignment.num_taps


@settings(max_examples=5)
@given(
    delay=st.integers(-4000, 20_000),
    offset=st.floats(-0.05, 0.05),
    ppm=st.sampled_from([0, -100, 35, 100]),
    dc=st.sampled_from([0, 3 - 2j]),
)
def test_delay_offset_drift_and_dc_together(delay, offset, ppm, dc):
    scene = Scene(length=16_000, delay=delay, offset=offset, ppm=ppm, dc=dc, snr_db=25)
    alignment = align(*scene.make()[:2])
    assert covers(alignment, scene)
    assert alignment.frequency_offset == pytest.approx(offset, abs=5e-7)
    assert alignment.clock_ppm == pytest.approx(ppm, abs=1)
    assert excess_db(alignment, scene) < 0.5


def test_a_shared_clock_is_left_alone():
    ref, rx, _ = Scene(length=12_000, snr_db=10).make()
    alignment = align(ref, rx)
    assert alignment.corrections == []
    assert (alignment.frequency_offset, alignment.clock_ppm) == (0, 0)
    start, stop = alignment.segments[0].start, alignment.segments[0].stop
    ratio = np.diff(alignment.arrays()[1]) / np.diff(rx[start:stop])
    assert np.quantile(np.abs(ratio - ratio[0]), 0.99) < 1e-4


def test_a_wandering_carrier_is_followed():
    scene = Scene(length=40_000, offset=0.01)
    ref, rx, _ = scene.make()
    alignment = align(ref, rx * np.exp(3j * np.sin(np.arange(len(rx)) / 5000)))
    assert "frequency_wander" in alignment.corrections
    assert excess_db(alignment, scene) < 0.5


def test_a_burst_in_a_long_recording():
    scene = Scene(length=2000, offset=-0.04, snr_db=15)
    ref, rx, _ = scene.make()
    quiet = 0.2 * noise(RNG(1), 300_000)
    alignment = align(ref, np.concatenate([quiet[:280_000], rx, quiet[280_000:]]))
    assert covers(alignment, scene, 280_000)
    assert alignment.length == pytest.approx(2000, abs=60)


def test_a_short_recording_of_a_long_transmission():
    scene = Scene(length=80_000, offset=0.03)
    ref, rx, _ = scene.make()
    assert covers(align(ref, rx[60_000:66_000]), scene, -60_000)


def test_the_window_holds_weak_early_and_late_paths():
    scene = Scene(length=20_000, paths={-150: 0.03, 0: 1, 900: 0.05j})
    ref, rx, _ = scene.make()
    alignment = align(ref, rx)
    assert covers(alignment, scene)
    assert alignment.num_taps < 1200


def test_a_given_length_is_placed_and_a_given_delay_is_kept():
    scene = Scene(length=8000)
    ref, rx, _ = scene.make()
    placed = align(ref, rx, taps=40)
    assert placed.num_taps == 40
    assert covers(placed, scene)
    fixed = align(ref, rx, taps=16, delay=-8)
    assert (fixed.delay_samples, fixed.num_taps) == (-8, 16)
    assert "outside the window" in fixed.warnings[-1]


CODES = {
    "noise": noise(RNG(0), 1000),
    "short code": max_len_seq(6)[0] * 2.0 - 1 + 0j,
    "chirp": np.exp(-1j * np.pi * np.arange(1024) ** 2 / 1024),
}


@pytest.mark.parametrize("code", CODES)
def test_slips_in_a_loop_are_found_at_their_samples(code):
    drops = ((7000, 37), (17_000, 1))
    period = len(CODES[code])
    scene = Scene(length=28_000, delay=40, period=period, offset=3e-4, ppm=10, drops=drops)
    alignment = align(*scene.make(CODES[code])[:2], loop=True)
    assert [dropped for _, dropped in alignment.slips] == [37, 1]
    assert [at for at, _ in alignment.slips] == pytest.approx([7000, 17_000], abs=3)
    assert alignment.length == 28_000


@pytest.mark.parametrize(("offset", "drops"), [(2e-4, ()), (-0.04, ((15_000, 77),))])
def test_a_repeated_chirp_gives_its_true_offset(offset, drops):
    ref = np.exp(0.8j * np.pi * (np.arange(4096) - 2048) ** 2 / 4096)
    scene = Scene(delay=40, period=4096, offset=offset, drops=drops)
    alignment = align(*scene.make(ref)[:2], loop=True)
    assert alignment.frequency_offset == pytest.approx(offset, abs=1e-7)
    assert alignment.slips == [(pytest.approx(at, abs=3), count) for at, count in drops]
    assert (alignment.length, alignment.warnings) == (30_000, [])
    assert covers(alignment, scene)


def test_the_doubt_about_a_zadoff_chu_offset_is_told():
    n = np.arange(139)
    scene = Scene(length=6000, delay=40, period=139, offset=2e-3)
    alignment = align(*scene.make(np.exp(-25j * np.pi * n * (n + 1) / 139))[:2], loop=True)
    assert alignment.frequency_offset == pytest.approx(2e-3, abs=1e-6)
    assert "multiple of 0.00719 cycles" in alignment.warnings[0]


def test_a_loop_file_with_several_periods_counts_as_one():
    scene = Scene(length=12_000, period=1000)
    ref, rx, _ = scene.make()
    alignment = align(np.tile(ref, 4), rx, loop=True)
    assert covers(alignment, scene)
    assert alignment.num_taps < 100


def test_a_match_too_short_for_the_channel_is_told():
    alignment = align(*Scene(length=90, delay=10, paths={0: 1, 5: 0.5, 23: 0.3}).make()[:2])
    assert "were not looked for" in alignment.warnings[0]


def test_a_slip_without_a_loop():
    alignment = align(*Scene(length=30_000, offset=0.003, drops=((12_000, 5000),)).make()[:2])
    assert alignment.slips == [(pytest.approx(12_000, abs=3), 5000)]


@pytest.mark.parametrize("seed", range(3))
def test_a_fade_is_no_slip(seed):
    ref = noise(RNG(seed), 1023)
    rx = JakesChannel(64, 3, 1e-4, 1e-3, seed).process(np.resize(ref, 40_000))
    alignment = align(ref, rx, loop=True)
    assert alignment.fading
    assert alignment.slips == []


def test_swapped_i_and_q():
    scene = Scene(length=8000, offset=0.01)
    ref, rx, _ = scene.make()
    alignment = align(ref, rx.imag + 1j * rx.real)
    assert "swapped_iq" in alignment.corrections
    assert excess_db(alignment, scene) < 0.5


def test_real_signals_stay_real():
    scene = Scene(length=20_000, band=0.9, ppm=60, paths={0: 1, 9: -0.5})
    ref, rx, _ = scene.make()
    alignment = align(ref.real, rx.real)
    assert alignment.arrays()[0].dtype == np.float32
    assert alignment.clock_ppm == pytest.approx(60, abs=1)
    assert excess_db(alignment, scene) < 0.5


def test_an_unstated_ratio_of_sample_rates_is_found():
    ref, rx, _ = Scene(length=3000, band=0.8, paths={0: 1}).make()
    alignment = align(ref, resample_poly(rx, 2, 1))
    assert "sample_rate" in alignment.corrections
    assert alignment.delay_samples < 600 < alignment.delay_samples + alignment.num_taps


def symbols(rng, count):
    return np.repeat(1j ** rng.integers(4, size=count // 20), 20)


@pytest.mark.parametrize("signal", [noise, symbols])
def test_unrelated_signals_are_refused(signal):
    with pytest.raises(ValueError, match="unrelated"):
        align(signal(RNG(1), 4000), signal(RNG(2), 4000))


@pytest.mark.parametrize(
    ("ref", "message"),
    [
        (np.exp(0.3j * np.arange(4000)), "single tone"),
        (np.zeros(4000), "holds no signal"),
        (np.full(4000, np.nan), "no finite sample"),
        (np.eye(1, 4000, 100)[0], "in a few samples"),
        (np.arange(10.0), "at least 64"),
    ],
)
def test_a_useless_reference_is_named(ref, message):
    with pytest.raises(ValueError, match=f"REF .*{message}"):
        align(ref, noise(RNG(0), 4000))

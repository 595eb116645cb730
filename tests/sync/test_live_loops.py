# SPDX-License-Identifier: GPL-3.0-or-later
"""The parts of the live loops, each against a closed form or its false-alarm rate."""

import numpy as np
import pytest
from blocks.flowgraphs import noise
from blocks.radios import band_limited, noisy, receive
from gnuradio.sparls.sync.acquisition import band_offset
from gnuradio.sparls.sync.drift_tracker import DriftTracker, Rate, measure_motion, measure_slide
from gnuradio.sparls.sync.history import History
from gnuradio.sparls.sync.power_meter import PowerMeter
from gnuradio.sparls.sync.window import MARGIN, find_missed_paths, place
from hypothesis import given
from hypothesis import strategies as st

F = np.fft.fftfreq(128)
RESPONSE = (np.exp(-2j * np.pi * F * 20.3) + 0.5j * np.exp(-2j * np.pi * F * 31)) * (abs(F) < 0.3)


@given(st.lists(st.integers(0, 60), min_size=1))
def test_history_holds_the_latest_samples(sizes):
    history, stream = History(10, float), np.r_[np.zeros(10), np.arange(sum(sizes))]
    for size in sizes:
        start = history.count
        history.append(stream[10 + start :][:size])
        assert history[start - 10 : start + size].tolist() == stream[start:][: 10 + size].tolist()
    with pytest.raises(IndexError):
        history[0 : history.count + 1]


def test_the_power_meter_carries_on_across_calls_and_skips_nan():
    meter, values = PowerMeter(), noise(100)
    expected = np.mean(np.abs(np.r_[values[:7], 0, values[8:70]]) ** 2)
    values[7] = np.nan
    assert not len(meter.measure(values[:33], np.zeros(0, np.int64)))
    assert meter.measure(values[33:], np.array([37])) == pytest.approx([expected])


@given(turn=st.floats(-0.45, 0.45), slide=st.floats(-1, 1))
def test_motion_is_exact_for_a_channel_that_only_turns_and_slides(turn, slide):
    motion = measure_motion(RESPONSE, 2 * RESPONSE * np.exp(2j * np.pi * (turn - F * slide)), F)
    assert motion[:3] == pytest.approx((turn - motion.centre * slide, slide, 0), abs=1e-9)


def test_a_profile_slides_with_all_its_paths_whichever_is_strongest():
    def profile(delay, powers):
        return np.exp(-((np.arange(256)[:, None] - delay - [40, 60, 130]) ** 2) / 8) @ powers

    slide, _ = measure_slide(profile(0, [1, 0.1, 0.1]), profile(2.4, [0.1, 1, 0.1]), 30)
    assert slide == pytest.approx(2.4, abs=0.05)


def test_a_rate_is_the_mean_until_it_jumps_and_is_applied_only_if_real():
    rate, errors = Rate(0, 1), np.random.default_rng(0).standard_normal(400) * 1e-3
    assert not any(rate.update(error, 1e-6, 1) or rate.applied for error in errors)
    assert rate.value == pytest.approx(errors.mean(), rel=1e-3)
    assert rate.update(0.1, 1e-6, 1) and rate.applied == pytest.approx(0.1, rel=1e-3)


def test_the_loops_null_a_carrier_offset_and_a_drift():
    loops, phase, delay = DriftTracker(128), 0.0, 0.0
    loops.tune(0.01, 1000)
    loops.restart(band_limited(4096), np.fft.ifft(RESPONSE))
    for turn in range(12):
        span = loops.interval
        phase += (0.0101 - loops.carrier.applied) * span
        delay += (-80e-6 - loops.clock.applied) * span
        taps = np.fft.ifft(RESPONSE * np.exp(2j * np.pi * (phase - F * delay)))
        loops.update(taps + 1e-3 * noise(128, turn), span, 1e-3)
    assert loops.carrier.applied == pytest.approx(0.0101, abs=1e-8)
    assert loops.clock.applied == pytest.approx(-80e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("paths", "current", "start"),
    [
        ({50: 1, 59: 0.1}, None, 43),  # 20 spare taps, and 35% of them first
        ({50: 1, 59: 0.1}, 33, 33),
        ({50: 1, 79: 0.001}, 40, 50),
        ({50: 1, 20: 0.2, 79: 0.3}, None, 50),
        ({50: 1, 21: 0.31, 79: 0.3}, 50, 50),  # no move for so little
        ({50: 1}, -200, 40),
    ],
)
def test_the_window_holds_the_most_and_moves_only_for_a_gain(paths, current, start):
    profile = np.zeros(100)
    profile[list(paths)] = list(paths.values())
    assert place(profile, 30, current) == start


@pytest.mark.parametrize("delay", [-MARGIN, -1, 32, 31 + MARGIN])
def test_a_missed_path_is_found_with_its_power(delay):
    x = 3 * noise(8000)
    error = (0.1 * np.roll(x, delay) + noise(8000, 1)) * np.exp(0.02j * np.pi * np.arange(8000))
    missed = find_missed_paths(x, error, 32, 0.01)
    assert missed.delay == delay
    assert missed.profile[MARGIN + delay] == pytest.approx(0.01, rel=0.2)


def test_noise_and_a_filter_that_still_learns_show_no_missed_path():
    for seed in range(30):
        x, error = band_limited(4000, seed), band_limited(4000, seed + 100)
        assert find_missed_paths(x, error, 32) is None
        assert find_missed_paths(x, error + np.roll(x, 31), 32) is None


def test_the_band_tells_a_wrong_offset_from_the_true():
    x = band_limited(16384)
    d = noisy(receive(x, 0, 0.02))
    assert band_offset(x, d, 0.02) is None
    assert band_offset(x, d, 0.001) == pytest.approx(0.02, abs=3e-4)
    assert band_offset(noise(16384), noise(16384), 0.001) is None


@pytest.mark.parametrize("drift", [0, 30e-6])
def test_the_clock_is_found_through_fading_that_changes_every_estimate(drift):
    loops, delay, now = DriftTracker(128), 0.0, 0
    x = np.fft.ifft(np.fft.fft(noise(4096)) * (np.abs(np.fft.fftfreq(4096)) < 0.15))
    loops.restart(x, np.fft.ifft(RESPONSE))
    while now < 3e6:
        span = loops.interval
        now, delay = now + span, delay + (drift - loops.clock.applied) * span
        paths = np.exp(-2j * np.pi * np.outer(F, delay + np.array([20, 21.5, 60])))
        loops.update(np.fft.ifft(paths @ noise(3, now)), span, 1e-3)
    assert loops.clock.applied == pytest.approx(drift, abs=2e-6 * bool(drift))
    assert abs(delay) < 12

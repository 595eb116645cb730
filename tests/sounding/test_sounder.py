# SPDX-License-Identifier: GPL-3.0-or-later
"""The sounder on arrays, against the noise floor and the radios' true settings."""

from types import SimpleNamespace

import numpy as np
import pytest
from blocks.flowgraphs import noise, power_db
from blocks.radios import NOISE, PATHS, band_limited, excess_db, noisy, receive
from gnuradio.sparls.channels import LINKS, draw_link
from gnuradio.sparls.sounding import Sounder
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import max_len_seq, resample

X = band_limited(100_000)
CLEAN = receive(X, 700, 0.002, 20)
AT = 55_000


def sound(x, d, num_taps=64, max_delay=6000, chunk=10**9):
    sounder, error, taken, rows = Sounder(num_taps, max_delay), np.empty_like(d), 0, []
    while True:
        taken += sounder.push(x[taken:])
        start = sounder.count
        if not (n := min(sounder.room(), len(d) - start, chunk)):
            break
        stops = np.arange(1000 - start % 1000, n + 1, 1000)
        found, fields = sounder.process(d[start : start + n], error[start : start + n], stops)
        rows.append({**fields, "taps": found.taps})
    fields = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    return SimpleNamespace(error=error[:start], **fields)


@settings(max_examples=5)
@given(delay=st.integers(-5000, 5000), offset=st.floats(-0.05, 0.05), ppm=st.integers(-100, 100))
def test_it_reaches_the_noise_under_any_delay_offset_and_drift(delay, offset, ppm):
    run = sound(X, noisy(receive(X, delay, offset, ppm)))
    assert excess_db(run.error[50_000:]) < 0.5
    assert run.locked[30:].all()
    assert run.frequency_offset[-1] == pytest.approx(offset, abs=1e-6)
    assert run.clock_ppm[-1] == pytest.approx(ppm, abs=1.5)
    strongest = np.abs(run.taps[-1]).argmax()
    true = delay + 0.3 + ppm * 1e-6 * 1000 * len(run.delay)
    assert run.delay[-1] + strongest == pytest.approx(true, abs=0.75)


@pytest.mark.parametrize("name", ["LTE EVA 70 Hz", "LTE ETU 300 Hz"])
def test_the_drift_is_known_early_through_fading(name):
    link = draw_link(name, 30, 0, len(X))
    run = sound(link.x, noisy(receive(link.clean, 700, 0.01, 50, {0: 1})), LINKS[name].num_taps)
    assert np.abs(run.clock_ppm[10:] - 50).max() < 3 and abs(run.clock_ppm[-1] - 50) < 0.5


def test_it_follows_a_small_change_of_the_drift():
    x = band_limited(600_000)
    d = np.r_[receive(x, 0, ppm=20)[:250_000], receive(x, -0.5, ppm=22)[250_000:]]
    run = sound(x, noisy(d))
    assert run.clock_ppm[[240, -1]] == pytest.approx([20, 22], abs=0.3)
    assert excess_db(run.error[-100_000:]) < 0.5


def after(change):
    return np.concatenate([CLEAN[:AT], change(CLEAN[AT:])])


EVENTS = {
    "small slip": lambda: noisy(after(lambda d: d[3:])),
    "overflow": lambda: noisy(after(lambda d: d[5000:])),
    "underflow": lambda: noisy(after(lambda d: np.r_[np.zeros(900), d[:-900]])),
    "less gain": lambda: noisy(after(lambda d: d / 2)),
    "more gain and DC": lambda: noisy(after(lambda d: 2 * d + 0.1)),
    "retune": lambda: noisy(after(lambda d: d * np.exp(0.1j * np.arange(len(d))))),
    "impulse": lambda: noisy(after(lambda d: d + 3 * (np.arange(len(d)) < 200))),
}


@pytest.mark.parametrize("event", EVENTS)
def test_it_recovers_and_is_unlocked_meanwhile(event):
    run = sound(X, EVENTS[event]())
    assert excess_db(run.error[AT + 20_000 : AT + 35_000]) < 1.5
    assert run.locked[10 : AT // 1000].all() and run.locked[AT // 1000 + 20 :].all()
    assert not run.locked[AT // 1000] and not run.taps[~run.locked].any()


@pytest.mark.parametrize("step", [-3 / 256, 2**-11, 2**-14])
def test_a_retune_by_whole_turns_between_its_estimates_is_reported(step):
    x, n = band_limited(400_000), np.arange(400_000)
    run = sound(x, noisy(receive(x, 0, 0.002) * np.exp(2j * np.pi * step * (n - 150_000).clip(0))))
    assert run.frequency_offset[-1] == pytest.approx(0.002 + step, abs=1e-6)


def test_it_follows_phase_noise():
    walk = np.cumsum(2e-3 * np.random.default_rng(0).standard_normal(len(CLEAN)))
    run = sound(X, noisy(CLEAN * np.exp(1j * walk)))
    assert run.locked[20:].all() and excess_db(run.error[50_000:]) < 2


def test_more_noise_becomes_the_new_normal():
    run = sound(X, noisy(after(lambda d: d + 0.2 * noise(len(d), 5))))
    assert run.locked[AT // 1000 + 20 :].all()


def test_it_waits_for_the_signal_and_says_when_it_has_gone():
    present = (np.arange(len(X)) > 30_000) & (np.arange(len(X)) < 70_000)
    locked = sound(X, noisy(CLEAN * present)).locked
    assert not locked[:30].any() and locked[40:70].all() and not locked[70:].any()


@pytest.mark.filterwarnings("ignore:.*skipped NaN")
def test_pauses_and_nan_do_not_break_the_lock():
    x = X * np.clip(100 * np.sin(np.pi * np.arange(len(X)) / 20_000), 0, 1).astype(np.float32)
    d = noisy(receive(x, 700, 0.002, 20))
    x[45_000], d[50_000:50_003] = np.inf, np.nan
    run = sound(x, d)
    assert np.delete(run.locked, [45, 46])[10:].all() and excess_db(run.error[60_000:]) < 0.5


def test_it_locks_below_the_noise_and_at_any_scale():
    run = sound(X * np.float32(1e3), noisy(CLEAN, power=10) * np.float32(1e-6))
    assert run.locked[40:].all()
    assert run.frequency_offset[-1] == pytest.approx(0.002, abs=2e-6)


@pytest.mark.parametrize("code", ["m-sequence", "Zadoff-Chu"])
def test_a_looped_code_gives_the_true_offset_and_a_weak_late_path(code):
    k = np.arange(839)
    chips = np.exp(-25j * np.pi * k * (k + 1) / 839) if code[0] == "Z" else max_len_seq(9)[0] - 0.5
    period = resample(chips / chips.std() + 0j, 2 * len(chips))
    x = np.tile(period, 90_000 // len(period)).astype(np.complex64)
    run = sound(x, noisy(receive(x, 100, 0.01, -30, {**PATHS, 55: 0.05})), 80)
    assert excess_db(run.error[60_000:]) < 0.5
    assert run.frequency_offset[-1] == pytest.approx(0.01, abs=1e-6)


def test_radios_that_share_a_clock_get_no_correction_even_if_x_has_dc():
    x = noise(50_000) + 1
    run = sound(x, noisy(receive(x, -40, paths={0: 1, 9: 0.3j})))
    assert excess_db(run.error[10_000:]) < 0.5
    assert not run.clock_ppm.any() and not run.frequency_offset[10:].any()


def test_chunks_change_only_the_rounding():
    d = EVENTS["overflow"]()[:80_000]
    whole, cut = sound(X, d), sound(X, d, chunk=777)
    np.testing.assert_array_equal(whole.locked, cut.locked)
    assert power_db(whole.error[-5000:] - cut.error[-5000:], NOISE**0.5) < -10


def test_bursts_of_interference_neither_restart_it_nor_hide_a_slip(monkeypatch):
    starts, train, k = [], Sounder._train, np.arange(len(CLEAN))
    monkeypatch.setattr(Sounder, "_train", lambda *both: starts.append(both[1]) or train(*both))
    d = noisy(CLEAN + 0.5 * noise(len(k), 5) * (k % 7000 > 6400) * (k > 15_000))
    run = sound(X, np.delete(d, slice(75_000, 75_640)))
    assert [start > 74_000 for start in starts if start > 16_000] == [True]
    assert run.locked[-1] and excess_db(run.error[-2000:]) < 3

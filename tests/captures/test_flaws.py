# SPDX-License-Identifier: GPL-3.0-or-later
"""Wild samples, a receiver that settles, and paths that take over from each other."""

import numpy as np
import pytest
from gnuradio.sparls import JakesChannel, align, estimate_channel
from gnuradio.sparls.channels import draw_link
from synthetic_captures import Scene, noise, paths_are_true, resampled

RNG = np.random.default_rng
SCENE = Scene(length=8000, offset=0.002)


def assert_unspoilt(ref, rx, correction, warning):
    summary = estimate_channel(ref, rx).summary
    assert summary["residual_db"] == pytest.approx(SCENE.floor_db, abs=0.5)
    assert paths_are_true(SCENE, summary)
    assert correction in summary["corrections"]
    assert [warning in note for note in summary["warnings"]] == [True]


@pytest.mark.parametrize(
    ("role", "places", "values", "warning"),
    [
        ("RX", [2345], 3000, "1 wild sample of RX"),
        ("RX", [6000], 1e30, "the first is sample 6000"),
        ("RX", np.arange(5000, 5300), 20 * noise(RNG(1), 300), "wild samples of RX"),
        ("REF", [100, 3000, 7000], 500j, "3 wild samples of REF"),
    ],
)
def test_wild_samples_are_skipped(role, places, values, warning):
    ref, rx, _ = SCENE.make()
    (ref if role == "REF" else rx)[places] = values
    assert_unspoilt(ref, rx, "wild_samples", warning)


def test_a_loud_moment_that_was_sent_is_kept():
    ref = noise(RNG(1), SCENE.length)
    ref[2000:2200] *= 30
    alignment = align(*SCENE.make(ref)[:2])
    assert alignment.corrections == ["frequency_offset"]
    assert alignment.warnings == []


@pytest.mark.parametrize(("height", "decay"), [(1000, 80), (30j, 2500), (1, 800)])
def test_a_settling_dc_is_removed(height, decay):
    ref, rx, _ = SCENE.make()
    rx = rx + height * np.exp(-np.arange(len(rx)) / decay)
    assert_unspoilt(ref, rx, "dc_transient", "DC is still settling")


def test_a_decay_in_ref_is_removed_unless_it_was_sent():
    ref, rx, _ = SCENE.make()
    decaying = ref + 30 * np.exp(-np.arange(len(ref)) / 300)
    assert "REF's DC is still settling" in align(decaying, rx).warnings[0]
    assert "dc_transient" not in align(*SCENE.make(decaying)[:2]).corrections


def test_a_slowly_turning_leak_is_no_transient():
    ref, rx, _ = Scene(length=8000, offset=5e-5).make()
    leak = 2 * np.exp(2j * np.pi * 5e-5 * np.arange(len(rx)))
    assert align(ref, rx + leak).warnings == []


@pytest.mark.parametrize(
    ("period", "weak", "band"),
    [(16_000, 0.1, 1), (1023, 0.02, 1), (16_000, 0.2, 0.3)],
)
def test_two_paths_that_swap_strength_are_no_slip(period, weak, band):
    ref, early = noise(RNG(1), period, band), np.arange(16_000) < 8000
    sent = np.resize(ref, 16_000)
    rx = np.where(early, 1, weak) * np.roll(sent, 7) + np.where(early, weak, 1) * np.roll(sent, 20)
    summary = estimate_channel(ref, rx + 0.03 * noise(RNG(2), 16_000), loop=period < 8000).summary
    assert summary["slips"] == []
    assert [path["delay_samples"] for path in summary["paths"]] == pytest.approx([7, 20], abs=0.1)


def test_a_path_that_dies_out_is_no_slip():
    ref, late = noise(RNG(4), 30_000), np.clip((np.arange(30_000) - 12_000) / 6000, 0, 1)
    rx = (1 - late) * np.roll(ref, 7) + late * np.roll(ref, 20) + 0.03 * noise(RNG(2), 30_000)
    assert align(ref, rx).slips == []


def test_a_moment_at_another_delay_is_no_pair_of_slips():
    ref, fade = noise(RNG(4), 30_000), abs(np.arange(30_000) - 12_000) < 1200
    rx = np.where(fade, np.roll(ref, 14), np.roll(ref, 7)) + 0.03 * noise(RNG(2), 30_000)
    assert align(ref, rx).slips == []


def test_a_slip_by_the_distance_between_two_paths_is_one():
    scene = Scene(length=16_000, paths={0: 1, 13: 0.3}, period=1023, drops=((8000, 13),))
    assert align(*scene.make()[:2], loop=True).slips == [(pytest.approx(8000, abs=3), 13)]


def test_a_slip_in_fading_is_found_near_its_sample():
    ref = noise(RNG(0), 4096)
    rx = JakesChannel(64, 3, 2e-4, 0.01, 0).process(np.resize(ref, 30_000))
    alignment = align(ref, np.delete(rx, np.s_[15_817:15_847]), loop=True)
    assert alignment.slips == [(pytest.approx(15_817, abs=64), 30)]


@pytest.mark.parametrize(
    ("name", "seed", "at", "count"),
    [("shallow water", 1, 60_000, 1500), ("DVB-T SFN", 5, 141_445, 1006)],
)
def test_a_slip_keeps_its_size_when_another_path_is_the_strongest_after_it(name, seed, at, count):
    ref, rx, _, _ = draw_link(name, 30, seed, 200_000)
    slips = align(ref, np.delete(rx, np.s_[at : at + count])).slips
    assert slips == [(pytest.approx(at, abs=64), count)]


@pytest.mark.parametrize("ppm", [0, 60])
def test_close_paths_that_trade_power_are_no_drift(ppm):
    ref, late = noise(RNG(1), 30_000, 0.8), np.linspace(0.1, 0.9, 30_000)
    rx = (1 - late) * np.roll(ref, 7) + late * np.roll(ref, 8) + 0.5j * late * np.roll(ref, 30)
    rx = resampled(rx, np.arange(30_000) / (1 + 1e-6 * ppm)) + 0.03 * noise(RNG(2), 30_000)
    assert align(ref, rx).clock_ppm == pytest.approx(ppm, abs=4)


def test_a_window_beyond_ref_is_refused():
    with pytest.raises(ValueError, match="leave out --delay"):
        estimate_channel(*SCENE.make()[:2], delay=-7990, taps=8)

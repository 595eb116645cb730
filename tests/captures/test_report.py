# SPDX-License-Identifier: GPL-3.0-or-later
"""What a report says, against the truth of synthetic captures."""

from contextlib import nullcontext

import numpy as np
import pytest
import soundfile
from capture_writers import FORMATS, RATE
from gnuradio.sparls import estimate_channel
from gnuradio.sparls.filters import ALGORITHMS
from synthetic_captures import Scene, noise

SCENE = Scene(length=6000, offset=0.02, snr_db=20)
REF, RX, _ = SCENE.make()


def column(summary, key):
    return [path[key] for path in summary["paths"]]


def said(summary, words):
    return any(words in warning for warning in summary["warnings"])


def test_paths_have_their_delay_gain_and_phase_in_the_units_of_the_files():
    summary = estimate_channel(REF, 0.01 * RX, rate=2e6).summary
    delays, gains = SCENE.delay + np.array(list(SCENE.paths)), np.array([*SCENE.paths.values()])
    assert column(summary, "delay_samples") == delays.tolist()
    assert column(summary, "delay_seconds") == pytest.approx(delays / 2e6)
    assert column(summary, "gain_db") == pytest.approx(20 * np.log10(abs(gains)) - 40, abs=0.2)
    turns = np.exp(1j * np.radians(column(summary, "phase_deg")))
    assert turns == pytest.approx(gains / abs(gains), abs=0.03)
    spread = np.sqrt(np.cov(delays, aweights=abs(gains) ** 2, bias=True))
    assert summary["rms_delay_spread_samples"] == pytest.approx(spread, rel=0.02)
    assert summary["frequency_offset_hz"] == pytest.approx(40e3, abs=1)
    assert summary["warnings"] == []


@pytest.mark.parametrize("band", [1, 0.8, 0.25])
def test_paths_between_samples_and_the_band_that_they_are_seen_in(band):
    rng, delays = np.random.default_rng(0), [10, 16.4, 27.7]
    ref = noise(rng, 10_000, band)
    response = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(10_000), delays)) @ [1, 0.5j, -0.3]
    rx = np.fft.ifft(np.fft.fft(ref) * response) + 0.05 * noise(rng, 10_000)
    summary = estimate_channel(ref, rx).summary
    assert column(summary, "delay_samples") == pytest.approx(delays, abs=0.05)
    assert summary["measured_band"] == pytest.approx(band, abs=0.03)
    assert said(summary, "not unique") == (band < 1)


def test_held_taps_expose_a_channel_that_changes():
    ref, before, _ = Scene(length=12_000, paths={0: 1, 5: 0.3}).make()
    after = Scene(length=12_000, paths={0: 1, 5: -0.3}).make()[1]
    summary = estimate_channel(ref, np.append(before[:6500], after[6500:])).summary
    assert summary["frozen_residual_db"] == pytest.approx(10 * np.log10(0.36 / 1.09), abs=0.7)
    assert summary["residual_db"] < -15
    assert said(summary, "changes over time")


def test_a_single_sweep_gives_its_paths():
    times = np.arange(20_000)
    sweep = np.exp(0.8j * np.pi * (times**2 / len(times) - times))
    summary = estimate_channel(*Scene(length=20_000, paths={0: 1, 30: 0.5}).make(sweep)[:2]).summary
    assert column(summary, "delay_samples") == pytest.approx([300, 330], abs=0.1)


def test_clipping_and_bad_samples_are_told():
    rx = np.clip(RX.real, -2, 2) + 1j * np.clip(RX.imag, -2, 2)
    rx[[1000, 5000]] = np.nan, np.inf
    summary = estimate_channel(REF, rx).summary
    assert said(summary, "RX is clipping")
    assert said(summary, "RX has 2 NaN or infinite samples")
    assert summary["residual_db"] < -17


def test_real_fading_signals_on_a_carrier_are_told_to_go_to_baseband():
    times = np.arange(40_000)
    ref = noise(np.random.default_rng(0), len(times), 0.1) * np.exp(1.2j * times)
    rx = np.roll(ref, 5) + np.roll(ref, 50) * np.exp(3e-4j * times)
    assert said(estimate_channel(ref.real, rx.real).summary, "complex baseband")
    assert not said(estimate_channel(ref, rx).summary, "complex baseband")


def test_stereo_sound_is_told_to_pick_a_channel(tmp_path):
    ref = REF.real / 8
    soundfile.write(tmp_path / "ears.wav", np.transpose([np.roll(ref, 5), np.roll(ref, 9)]), 8000)
    assert said(estimate_channel(ref, tmp_path / "ears.wav").summary, "ears.wav:0")


def test_distortion_is_suggested_and_then_measured():
    ref = noise(np.random.default_rng(0), 20_000, 0.5)
    cubic = 0.03 * ref * (abs(ref) ** 2 - 2)  # without its linear part
    rx = np.roll(ref + 0.02j * ref.conj() - cubic, 40) + 0.003 * noise(
        np.random.default_rng(1), 20_000
    )
    assert said(estimate_channel(ref, rx).summary, "--distortion would")
    report = estimate_channel(ref, rx, distortion=True)
    levels = {"image_rejection_db": 34, "amplifier_db": 10 * np.log10(cubic.var())}
    assert report.summary["distortion"] == pytest.approx(levels, abs=1)
    assert report.summary["frozen_residual_db"] < -48
    assert column(report.summary, "delay_samples") == pytest.approx([40], abs=0.02)
    assert "image rejection 3" in str(report) and not said(report.summary, "--distortion")


def test_a_forgotten_loop_flag_is_suggested():
    assert said(estimate_channel(*Scene(length=8000, period=2000).make()[:2]).summary, "--loop")


def test_stated_sample_rates_that_differ():
    ref, rx, _ = Scene(length=9000, band=0.25, paths={0: 1}).make()
    summary = estimate_channel(ref[::3], rx, rate=(1e6, 3e6)).summary
    assert said(summary, "REF is at 1000000 Hz and RX at 3000000 Hz")
    assert column(summary, "delay_seconds") == pytest.approx([100e-6], abs=2e-8)
    assert summary["residual_db"] < -28


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_gets_parameters_that_work(algorithm):
    summary = estimate_channel(1e3 * REF, 1e-3 * RX, algorithm=algorithm).summary
    assert summary["residual_db"] < SCENE.floor_db + 2


@pytest.fixture(scope="module")
def plain():
    return estimate_channel(REF[:2000] / 6, RX[:2300] / 6).summary


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_result(name, plain, tmp_path):
    write, bits, has_rate = FORMATS[name]
    paths = [tmp_path / role / name for role in ("ref", "rx")]
    for path, signal in zip(paths, (REF[:2000], RX[:2300]), strict=True):
        path.parent.mkdir()
        write(path, signal / 6)
    # Rounding both files to 8 bits adds 0.3 dB to this noise.
    summary, slack = estimate_channel(*paths).summary, 0.4 if bits == 8 else 0.05
    assert summary["residual_db"] == pytest.approx(plain["residual_db"], abs=slack)
    assert column(summary, "delay_samples") == pytest.approx(
        column(plain, "delay_samples"), abs=0.02
    )
    assert column(summary, "gain_db") == pytest.approx(column(plain, "gain_db"), abs=slack)
    assert summary["frequency_offset"] == pytest.approx(plain["frequency_offset"], abs=5e-7)
    assert summary["sample_rate"] == (RATE if has_rate else None)


def test_a_runner_is_accepted_and_changes_nothing():
    x, noise = np.random.default_rng(0).standard_normal((2, 8000)).view(complex)
    d = np.roll(x, 5) + 0.03 * noise
    given = estimate_channel(x, d, runner=lambda f: nullcontext(f.process))
    np.testing.assert_array_equal(given.taps, estimate_channel(x, d).taps)

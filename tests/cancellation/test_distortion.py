# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls with distortion=True, on radios whose faults are known and on a real amplifier."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import AutoSparls
from gnuradio.sparls.channels.waveforms import Ofdm

TAPS = np.pad([1, 0, 0, 0.2j, 0, 0, 0, 0, -0.05], (6, 17))


def radio(dc=0.0, image=0.0, compression=0.0):
    rng = np.random.default_rng(0)
    x = Ofdm(256, 100).draw(rng, 60_000).astype(complex)
    mixed = x + image * x.conj()
    case = cases.observe(rng, mixed * (1 - compression * abs(mixed) ** 2), TAPS, snr_db=50)
    return x, case.d + dc, case.noise


@pytest.mark.parametrize(("x_scale", "d_scale"), [(1, 1), (3000, 0.01), (0.001, 50)])
def test_dc_image_and_compression_are_cancelled_to_the_noise(x_scale, d_scale):
    x, d, noise = radio(0.05, 0.03j, 0.02)
    error = AutoSparls(32, distortion=True).process(x * x_scale, d * d_scale)
    assert cases.ratio_db(error[30_000:] / d_scale, noise[30_000:]) < 1.5


@pytest.mark.parametrize(
    ("fault", "name", "expected_db"),
    [
        ({"dc": 0.1}, "dc_db", -20.2),
        ({"image": 0.01}, "image_db", -40),
        ({"compression": 0.01}, "amplifier_db", -36.8),  # |x|^2 x - 2 x has the power 2
    ],
)
def test_each_fault_is_reported_at_its_level(fault, name, expected_db):
    f = AutoSparls(32, distortion=True)
    f.process(*radio(**fault)[:2])
    levels = f.distortion_levels()
    assert levels.pop(name) == pytest.approx(expected_db, abs=1)
    assert all(level is None or level < -55 for level in levels.values())


def test_the_taps_stay_the_linear_part():
    f = AutoSparls(32, distortion=True)
    f.process(*radio(0.05, 0.03j, 0.02)[:2])
    in_band = np.abs(np.fft.fftfreq(256)) < 0.18
    miss = np.fft.fft(f.taps - (1 - 2 * 0.02) * TAPS, 256)[in_band]
    assert np.abs(miss).max() < 0.02


def test_a_linear_radio_gets_no_terms():
    x, d, _ = radio()
    f = AutoSparls(32, distortion=True)
    assert cases.ratio_db(f.process(x, d)[30_000:], AutoSparls(32).process(x, d)[30_000:]) < 0.1
    assert set(f.distortion_levels().values()) == {None}


def test_chunking_changes_no_bit():
    x, d, _ = (values[:20_000] for values in radio(0.05, 0.03j, 0.02))
    f, cuts = AutoSparls(32, distortion=True), np.random.default_rng(0).integers(20_000, size=99)
    parts = map(f.process, np.split(x, np.sort(cuts)), np.split(d, np.sort(cuts)))
    whole = AutoSparls(32, distortion=True).process(x, d)
    np.testing.assert_array_equal(np.concatenate(list(parts)), whole)


def test_a_real_amplifier(recordings):
    x, d = (np.fromfile(recordings / f"amplifier/{end}.cf32", np.complex64) for end in ("tx", "rx"))
    f = AutoSparls(32, distortion=True)
    error = f.process(x[8:], d[:-8])
    assert cases.ratio_db(cases.second_half(error), cases.second_half(d)) < -34.5
    linear = AutoSparls(32).process(x[8:], d[:-8])
    removed = cases.ratio_db(cases.second_half(linear - error), cases.second_half(d))
    assert f.distortion_levels()["amplifier_db"] == pytest.approx(removed, abs=1.5)

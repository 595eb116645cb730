# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalisation with no training, and its two estimators."""

import numpy as np
import pytest
from equalization.bursts import QAM16, QPSK, THREE_PATHS, decide, four_paths, gaussian, transmit
from gnuradio.sparls.equalization import Equalizer
from gnuradio.sparls.equalization.blind import open_eye, remove_carrier
from gnuradio.sparls.equalization.constellation import Constellation
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("error:.*encountered in")
BPSK, PSK8 = np.array([1.0 + 0j, -1]), np.exp(2j * np.pi * np.arange(8) / 8)
UNIT_QAM = QAM16 / np.sqrt(10)


def equalize(samples, points=QPSK, sps=1, num_taps=15):
    equalizer = Equalizer(num_taps, sps, points)
    return np.r_[equalizer.process(samples), equalizer.flush()]


def errors(output, sent, points=QPSK):
    """Wrong symbols, but for the ambiguous phase."""
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    return min(np.count_nonzero(decide(output * turn, points) != sent) for turn in turns)


@pytest.mark.parametrize(
    ("points", "sps", "offset"),
    [(BPSK, 1, 0.03), (QPSK, 4, -0.08), (PSK8, 1, 0), (UNIT_QAM, 2, 0.01)],
    ids=["bpsk", "qpsk", "8psk", "16qam"],
)
def test_symbols_come_out_with_their_strongest_path(points, sps, offset):
    rng = np.random.default_rng(0)
    sent = rng.choice(points, 1500)
    samples = 1e-3 * transmit(rng, sent, THREE_PATHS, sps=sps, snr_db=28, offset=offset)
    assert errors(equalize(samples, points, sps, 8 * sps)[10:-10], sent[10:-10], points) == 0


@pytest.mark.parametrize("seed", range(3))
def test_four_paths_over_forty_symbols(seed):
    rng = np.random.default_rng(seed)
    sent, taps = rng.choice(QPSK, 2500), four_paths(rng)
    output = equalize(transmit(rng, sent, taps, snr_db=20), num_taps=48)
    assert errors(output[np.abs(taps).argmax() :][50:2400], sent[50:2400]) == 0


def two_bursts():
    rng = np.random.default_rng(1)
    sent = rng.choice(QPSK, (2, 500))
    channels = THREE_PATHS, [-0.9j, 0, 0.4]
    parts = [transmit(rng, np.pad(s, (300, 20)), h) for s, h in zip(sent, channels, strict=True)]
    return sent, np.concatenate(parts)


def test_each_burst_in_noise_is_acquired():
    sent, samples = two_bursts()
    output = equalize(samples).reshape(2, -1)[:, 330:790]
    assert [errors(*pair) for pair in zip(output, sent[:, 30:490], strict=True)] == [0, 0]


@settings(max_examples=2)
@given(st.lists(st.integers(0, 1600), min_size=5, max_size=30))
def test_chunking_changes_no_bit(cuts):
    samples, equalizer = two_bursts()[1], Equalizer(15, 1, QPSK)
    parts = [*map(equalizer.process, np.split(samples, sorted(cuts))), equalizer.flush()]
    np.testing.assert_array_equal(np.concatenate(parts), equalize(samples))


@pytest.mark.parametrize("length", [1, 5, 300])
@pytest.mark.parametrize("kind", ["silence", "noise", "dc", "nan"])
@pytest.mark.filterwarnings("ignore:Equalizer took NaN")
def test_what_is_no_signal_gives_finite_output(kind, length):
    levels = {"silence": 0, "dc": 1, "nan": np.nan}
    noise = gaussian(np.random.default_rng(0), 2 * length)
    output = equalize(noise if kind == "noise" else np.full(2 * length, levels[kind]), sps=2)
    assert len(output) == length and np.isfinite(output).all()


def test_the_linear_stage_comes_near_the_wiener_filter():
    rng = np.random.default_rng(2)
    sent = rng.choice(QPSK, 2000)
    samples = transmit(rng, sent, [1, 0.5j, -0.3], snr_db=20)
    inputs = np.lib.stride_tricks.sliding_window_view(np.pad(samples, 8), 17)
    wiener = np.linalg.lstsq(inputs, sent, rcond=None)[1][0] / 2000
    assert 1 - abs(np.vdot(open_eye(samples[:, None], 8), sent) / 2000) ** 2 < 1.2 * wiener


@pytest.mark.parametrize(("points", "symmetry"), [(BPSK, 2), (QPSK, 4), (UNIT_QAM, 4), (PSK8, 8)])
def test_the_carrier_is_found_up_to_the_symmetry(points, symmetry):
    rng, constellation = np.random.default_rng(3), Constellation(points)
    sent = rng.choice(points, 1000)
    y, frequency = remove_carrier(np.exp(1j) * transmit(rng, sent, [1], offset=0.05), constellation)
    assert (constellation.symmetry, errors(y, sent, points)) == (symmetry, 0)
    assert frequency / (2 * np.pi) == pytest.approx(0.05, abs=2e-5)

# SPDX-License-Identifier: GPL-3.0-or-later
"""What ordinary traffic holds: runs, short frames, oversampling, training of another size."""

import numpy as np
import pytest
from equalization.bursts import QAM16, QPSK, THREE_PATHS, decide, four_paths, transmit
from gnuradio.sparls.equalization import Equalizer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNIT_QAM = QAM16 / np.sqrt(10)


def frames(rng, count, training, data, points=QPSK):
    """A row for each frame. All begin with the same symbols."""
    symbols = rng.choice(points, (count, training + data))
    symbols[:, :training] = symbols[0, :training]
    return symbols


def receive(rng, sent, equalizer, taps=THREE_PATHS, *, tags=(0,), untagged=0, **channel):
    """The output for each tagged frame. A frame has a tag at each of the delays ``tags``."""
    samples = transmit(rng, np.pad(sent.ravel(), 100), taps, sps=equalizer.sps, **channel)
    starts = 100 + sent.shape[1] * np.arange(untagged, len(sent))
    marks = np.add.outer(starts, tags).ravel() * equalizer.sps
    output = np.r_[equalizer.process(samples, marks), equalizer.flush()]
    return output[np.add.outer(starts + tags[0], np.arange(sent.shape[1]))]


@pytest.mark.parametrize(("period", "start", "sps"), [(1, 164, 1), (1, 64, 1), (7, 300, 2)])
def test_a_long_run_or_pattern_does_not_lose_the_channel(period, start, sps):
    rng = np.random.default_rng(period)
    sent = frames(rng, 1, 64, 4000)
    sent[0, start : start + 3000] = np.resize(rng.choice(QPSK, period), 3000)
    output = receive(rng, sent, Equalizer(48, sps, QPSK, sent[0, :64]), snr_db=15)
    assert np.mean(decide(output, QPSK) != sent) < 1e-3


@pytest.mark.parametrize("untagged", [0, 3])
@pytest.mark.parametrize(("data", "long_channel"), [(1, False), (30, False), (30, True)])
def test_frames_shorter_than_the_window(data, long_channel, untagged):
    rng = np.random.default_rng(2)
    sent, taps = frames(rng, 20, 32, data), four_paths(rng) if long_channel else THREE_PATHS
    equalizer, tags = Equalizer(64, 1, QPSK, sent[0, :32]), [np.abs(taps).argmax()]
    output = receive(rng, sent, equalizer, taps, tags=tags, untagged=untagged)
    np.testing.assert_array_equal(decide(output, QPSK), sent[untagged:])


def test_short_bursts_that_each_have_their_own_phase():
    rng = np.random.default_rng(3)
    sent = frames(rng, 5, 26, 30)
    bursts = np.pad(sent, ((0, 0), (0, 8))) * np.exp(2j * np.pi * rng.random((5, 1)))
    output = receive(rng, bursts, Equalizer(64, 1, QPSK, sent[0, :26]))
    np.testing.assert_array_equal(decide(output[:, :56], QPSK), sent)


@pytest.mark.parametrize("seed", [2, 8])
def test_a_tag_on_an_echo_later_than_the_training_starts_no_frame(seed):
    rng = np.random.default_rng(seed)
    sent, taps = frames(rng, 2, 32, 300), four_paths(rng)
    output = receive(
        rng, sent, Equalizer(48, 1, QPSK, sent[0, :32]), taps, tags=np.flatnonzero(taps)
    )
    np.testing.assert_array_equal(decide(output, QPSK), sent)


@pytest.mark.parametrize("points", [QPSK, UNIT_QAM], ids=["qpsk", "16qam"])
@pytest.mark.parametrize(("typed", "boost"), [(0.5, 1), (1, 1.4)], ids=["typed", "boosted"])
def test_training_at_another_scale_than_the_constellation(typed, boost, points):
    rng = np.random.default_rng(4)
    sent = frames(rng, 2, 64, 400, points)
    sent[:, :64] *= boost
    equalizer = Equalizer(16, 1, 2 * points, 2 * typed * sent[0, :64])
    output = receive(rng, sent, equalizer, snr_db=30)
    assert np.mean(np.abs(output / 2 - sent) ** 2) < 0.004


@pytest.mark.parametrize(("sps", "offset"), [(3, 0), (4, 0.015), (16, 0)])
def test_oversampling_gathers_the_energy_of_every_sample(sps, offset):
    rng = np.random.default_rng(sps)
    sent = frames(rng, 1, 64, 500)
    output = receive(
        rng, sent, Equalizer(8 * sps, sps, QPSK, sent[0, :64]), snr_db=15, offset=offset
    )
    matched_filter_bound = 10**-1.5 / sps / np.sum(np.abs(THREE_PATHS) ** 2)
    assert np.mean(np.abs(output - sent) ** 2) < 2 * matched_filter_bound

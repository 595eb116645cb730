# SPDX-License-Identifier: GPL-3.0-or-later
"""The equaliser's detectors and estimators, each by itself."""

import numpy as np
import pytest
from equalization.bursts import QAM16, QPSK, THREE_PATHS, gaussian, transmit
from gnuradio.sparls.equalization.acquisition import noise_variance, peakiness
from gnuradio.sparls.equalization.constellation import Constellation
from gnuradio.sparls.equalization.sparse_fit import fit
from gnuradio.sparls.equalization.trained import carrier_offset
from numpy.testing import assert_allclose


@pytest.mark.parametrize(("phases", "shared"), [(1, False), (4, False), (4, True)])
def test_false_paths_come_at_the_stated_rate(phases, shared):
    rng, false = np.random.default_rng(0), 0
    for _ in range(400):
        x = rng.choice(QPSK, (300, 20))
        noise = gaussian(rng, 300 * phases).reshape(300, phases)[:, [0] if shared else slice(None)]
        channel, _ = fit(x, x[:, [3]] * np.ones(phases) + 0.1 * noise, 0.1, np.zeros(20))
        false += np.count_nonzero(channel[:, 0]) > 1
    assert 0.05 < false / 400 < 0.15


def test_the_fit_is_least_squares_on_the_true_delays_and_takes_none_that_is_barred():
    rng = np.random.default_rng(1)
    x = rng.choice(QPSK, (40, 100))
    rows = x[:, [5, 50, 77]] @ [[1], [0.5j], [-0.2]] + 0.01 * gaussian(rng, 40)[:, None]
    channel, doubt = fit(x, rows, 1e-4, np.zeros(100))
    assert np.flatnonzero(channel).tolist() == [5, 50, 77]
    assert_allclose(channel[[5, 50, 77]], np.linalg.lstsq(x[:, [5, 50, 77]], rows, rcond=None)[0])
    assert doubt == pytest.approx(3 * 1e-4 / 40, rel=0.5)
    assert not fit(x, rows, 1e-4, np.where(np.arange(100) < 60, 0, -np.inf))[0][60:].any()


def test_the_noise_is_told_from_echoes_far_above_it():
    echoes = np.repeat([10.0, 0.0], 2000)
    powers = np.random.default_rng(2).exponential(echoes + 0.01)
    assert noise_variance(powers, echoes) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("offset", [0, 0.004, -0.018])
def test_the_offset_of_a_training_is_evident_only_if_there_is_one(offset):
    rng = np.random.default_rng(3)
    sent = rng.choice(QPSK, 160)
    rows = transmit(rng, sent, THREE_PATHS, offset=offset)[:, None]
    frequency, evidence = carrier_offset(sent[16:144], rows, 16)
    assert frequency / (2 * np.pi) == pytest.approx(offset, abs=5e-4)
    assert (evidence > 4) == bool(offset)


def test_peakiness_tells_random_symbols_from_patterns():
    rng = np.random.default_rng(4)
    random = [peakiness(rng.choice(QPSK, 96)) for _ in range(500)]
    assert np.mean(random) == pytest.approx(2, abs=0.05) and np.quantile(random, 0.99) < 3.5
    assert peakiness(np.ones(96)) == pytest.approx(96)
    assert peakiness(np.resize(rng.choice(QPSK, 16), 96)) > 96 / 16


def test_soft_decisions_on_bpsk_are_a_hyperbolic_tangent():
    values = np.linspace(-2, 2, 9) + 0.3j
    means, variances = Constellation(np.array([3.0, -3])).soft_decisions(values, 0.5)
    assert_allclose(means, np.tanh(2 * values.real / 0.5), atol=1e-12)
    assert_allclose(variances, 1 - means**2, atol=1e-12)


def test_a_training_off_the_points_is_tried_on_them_first():
    constellation, training = Constellation(QAM16), np.random.default_rng(5).choice(QAM16, 20)
    assert_allclose(constellation.scalings(training), [training / 10**0.5])
    expected = np.outer([1, 0.3], training / 10**0.5)
    assert_allclose(constellation.scalings(0.3 * training), expected, rtol=1e-5)

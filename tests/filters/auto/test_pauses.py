# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls on bursts, between which x holds a noise floor and d holds hum."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import AutoSparls

HUMS = {
    "dc": lambda rng, count: 1 + 0.3 * cases.white(rng, count),
    "rumble": lambda rng, count: cases.autoregressive(rng, count, 0.99),
    "hiss": cases.white,
}


@pytest.mark.parametrize("hum", HUMS)
@pytest.mark.parametrize("source", [cases.white, cases.shaped_qpsk])
@pytest.mark.parametrize("num_taps", [32, 400])
def test_hum_in_the_pauses_does_not_spoil_the_next_burst(num_taps, source, hum):
    rng, count = np.random.default_rng(0), 28_000
    sending = np.arange(count) % 7000 < 4000
    x = source(rng, count) * sending + 1e-3 * HUMS[hum](rng, count)
    noise = 0.05 * HUMS[hum](rng, count)
    d = cases.convolve(x, cases.sparse_taps(rng, num_taps)) + noise
    assert cases.ratio_db(AutoSparls(num_taps).process(x, d)[7000:], noise[7000:]) < 1


@pytest.mark.parametrize("source", [cases.white, cases.shaped_qpsk])
@pytest.mark.parametrize(("x_level", "d_level"), [(1e-3, 1e-3), (1e-3, 1), (0.05, 0.05)])
def test_a_step_down_to_a_new_channel_is_no_pause(source, x_level, d_level):
    rng = np.random.default_rng(0)
    old, new = (cases.observe(rng, source(rng, 6000), cases.sparse_taps(rng, 100)) for _ in "ab")
    error = AutoSparls(100).process(np.r_[old.x, x_level * new.x], np.r_[old.d, d_level * new.d])
    assert cases.ratio_db(error[9000:], d_level * new.noise[3000:]) < 1.5


@pytest.mark.parametrize("floor", [0, 1e-3])
@pytest.mark.parametrize("channel", [cases.sparse_taps, cases.fractional_taps])
def test_the_carrier_coasts_through_the_pauses(channel, floor):
    rng, time = np.random.default_rng(0), np.arange(28_000)
    x = cases.white(rng, len(time)) * (time % 7000 < 4000) + floor * cases.white(rng, len(time))
    case = cases.observe(rng, x, channel(rng, 100))
    above_noise, miss = cases.with_offset(case, 0.002)
    assert above_noise < 1
    assert miss < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_on_off_keying_that_starts_late_is_learned(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[np.zeros(4000), np.repeat(rng.integers(2, size=1000), 12)]
    case = cases.observe(rng, x, np.pad(np.hanning(8), (10, 14)))
    assert cases.ratio_db(AutoSparls(32).process(x, case.d)[10_000:], case.noise[10_000:]) < 1

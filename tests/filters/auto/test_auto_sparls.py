# SPDX-License-Identifier: GPL-3.0-or-later
"""What AutoSparls promises beyond the suite that all filters share."""

import accuracy_cases as cases
import numpy as np
import pytest
from gnuradio.sparls import AutoSparls, JakesChannel, Rls
from gnuradio.sparls.study.trial import Cell
from hypothesis import given
from hypothesis import strategies as st
from workload import make_workload

INPUTS = [cases.white, cases.autoregressive, cases.shaped_qpsk]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def sparse_case(rng, count=6000, num_taps=100, source=cases.white):
    return cases.observe(rng, source(rng, count), cases.sparse_taps(rng, num_taps))


@pytest.mark.parametrize(
    ("taps", "paths", "noise", "doppler", "least"),
    [
        (100, 5, 1e-4, 0, -2.5),
        (100, 5, 5e-2, 0, -5),
        (100, 5, 1e-4, 1e-3, 2.5),
        (100, 5, 1e-2, 1e-2, 0.5),
        (16, 1, 6e-4, 1e-2, 0),
        (400, 20, 2.5e-4, 1e-4, 1),
    ],
)
def test_it_keeps_up_with_rls_that_knows_the_delays(taps, paths, noise, doppler, least):
    assert cases.over_oracle_db(Cell(taps, paths, noise, doppler, 8000, 0), 8) > least


@pytest.mark.parametrize("source", INPUTS)
@pytest.mark.parametrize("channel", [cases.sparse_taps, cases.fractional_taps, cases.dense_taps])
@pytest.mark.parametrize("num_taps", [48, 176])
def test_it_is_never_far_behind_rls(rng, source, channel, num_taps):
    case = cases.observe(rng, source(rng, 32 * num_taps), channel(rng, num_taps))
    assert cases.above_best_rls_db(case) < 1


def test_a_measured_indoor_channel_is_cancelled_to_the_noise(rng, recordings):
    taps = np.load(recordings / "uwb/responses.npy")[0]
    case = cases.observe(rng, cases.white(rng, 16_000), taps)
    error = AutoSparls(len(taps)).process(case.x, case.d)
    least_squares = 10 * np.log10(1 + len(taps) / (14_000 - len(taps)))
    assert cases.ratio_db(error[12_000:], case.noise[12_000:]) < least_squares + 0.5


@pytest.mark.parametrize("settle", [1000, 30_000])
def test_it_finds_paths_that_jump(rng, settle):
    assert max(cases.after_jump(rng, settle)[400:500].mean() for _ in range(5)) < 2


def test_paths_that_come_and_go_are_found_and_dropped(rng):
    found, dropped = cases.come_and_go(rng)
    assert max(found) < 100
    assert max(dropped) < 600


@pytest.mark.parametrize("x_source", INPUTS)
@pytest.mark.parametrize("d_source", INPUTS)
def test_it_finds_nothing_in_unrelated_noise(rng, x_source, d_source):
    runs = [cases.unrelated(x_source(rng, 10_000), d_source(rng, 10_000)) for _ in range(5)]
    empty, change = np.transpose(runs)
    assert empty.mean() > 0.9
    assert np.abs(change).max() < 0.2


def test_its_taps_hold_on_an_oversampled_recording(recordings):
    running, held = cases.amplifier(recordings)
    assert running < -26.5
    assert held < -26


@given(x_db=st.integers(-80, 80), d_db=st.integers(-80, 80), dense=st.booleans())
def test_scale_does_not_matter(x_db, d_db, dense):
    rng, a, b = np.random.default_rng(2), 10 ** (x_db / 20), 10 ** (d_db / 20)
    case = cases.observe(
        rng, cases.white(rng, 2000), cases.sparse_taps(rng, 48, 48 if dense else 3)
    )
    scaled = cases.Case(case.x * a, case.d * b, case.taps * b / a, case.noise * b)
    plain = cases.nmse_db(AutoSparls(48), case)
    assert cases.nmse_db(AutoSparls(48), scaled) == pytest.approx(plain, abs=0.5)


def test_it_reports_the_noise_the_support_and_a_memory_that_follows_the_fading(rng):
    x, memories = cases.white(rng, 10_000), []
    for doppler in (0, 1e-4, 3e-3):
        channel, f = JakesChannel(100, 5, doppler, 1e-3, seed=3), AutoSparls(100)
        f.process(x, channel.process(x))
        assert f.noise_var == pytest.approx(1e-3, rel=0.3)
        assert f.support.tolist() == channel.delays.tolist()
        memories.append(f.memory)
    assert memories[0] > 5 * memories[1] > 25 * memories[2]


def test_a_given_forgetting_makes_it_rls_on_the_paths(rng):
    case = sparse_case(rng, 3000)
    delays, f = np.flatnonzero(case.taps), AutoSparls(100, forgetting=0.98)
    f.process(case.x, case.d)
    oracle = Rls(1, num_inputs=5, forgetting=0.98)
    oracle.process([np.pad(case.x, (k, 0))[:3000] for k in delays], case.d)
    assert f.memory == pytest.approx(50)
    miss = cases.ratio_db(f.taps[delays] - oracle.taps.ravel(), f.taps[delays] - case.taps[delays])
    assert miss < -15


def test_correlated_inputs_are_told_apart(rng):
    case = cases.two_inputs(rng)
    rls = cases.nmse_db(Rls(100, num_inputs=2, forgetting=0.999), case)
    assert cases.nmse_db(AutoSparls(100, num_inputs=2), case) < min(rls - 6, -35)


def test_a_very_long_filter_finds_its_paths(rng):
    case = sparse_case(rng, 80_000, 65_536)
    f = AutoSparls(65_536)
    f.process(case.x, case.d)
    assert cases.ratio_db(f.taps - case.taps, case.taps) < -50


@pytest.mark.parametrize("offset", [0, 2e-5, -1e-3, 0.01])
@pytest.mark.parametrize("source", [cases.white, cases.shaped_qpsk])
def test_it_follows_a_carrier_offset(rng, source, offset):
    above_noise, miss = cases.with_offset(sparse_case(rng, 10_000, source=source), offset)
    assert above_noise < 1
    assert miss < 1e-5


def test_with_an_offset_the_taps_are_those_that_the_next_sample_meets(rng):
    case, turn = sparse_case(rng, 5001), np.exp(2j * np.pi * 0.004 * np.arange(5002))
    f, stops = AutoSparls(100, track_frequency=True), [4000, 4321, 5001]
    history, status = f.trace(case.x, case.d * turn[:-1], None, stops)
    assert cases.ratio_db(history - np.outer(turn[stops], case.taps), case.taps) < -35
    assert status["frequency_offset"] == pytest.approx(0.004, abs=1e-5)
    assert f.taps == pytest.approx(history[-1], abs=1e-6)
    f.track_frequency = False
    assert f.taps == pytest.approx(history[-1], abs=1e-6)


def test_following_a_carrier_costs_little_where_there_is_none():
    cells = [Cell(100, 5, 1e-3, doppler, 6000, 0) for doppler in (0, 1e-4, 1e-3, 1e-2)]
    plain = [cases.over_oracle_db(cell, 12) for cell in cells]
    following = [cases.over_oracle_db(cell, 12, track_frequency=True) for cell in cells]
    assert np.mean(plain) - np.mean(following) < 1


def test_real_signals_have_no_carrier():
    with pytest.raises(ValueError, match="needs complex signals"):
        AutoSparls(8, track_frequency=True, dtype=np.float32)


@pytest.mark.parametrize("doppler", [1e-4, 1e-3])
def test_fading_paths_under_oversampled_input_start_no_avalanche(rng, doppler):
    x, f = cases.shaped_qpsk(rng, 8000), AutoSparls(100)
    error = f.process(x, JakesChannel(100, 5, doppler, 1e-3, seed=2).process(x))
    assert cases.power(error[4000:]) < 2.5e-3
    assert len(f.support) < 20


def test_a_short_dense_channel_is_learned_to_a_high_snr(rng):
    case = cases.observe(rng, cases.shaped_qpsk(rng, 6000), cases.dense_taps(rng, 7), snr_db=60)
    assert cases.above_best_rls_db(case) < 1


@pytest.mark.parametrize(("num_paths", "most_db"), [(1, -20), (5, -20), (30, -3)])
def test_no_forgetting_factor_is_too_low(rng, num_paths, most_db):
    case = cases.observe(rng, cases.white(rng, 6000), cases.sparse_taps(rng, 100, num_paths))
    error = AutoSparls(100, forgetting=0.01).process(case.x, case.d)
    assert cases.ratio_db(error[3000:], case.d) < most_db


def test_the_noise_of_a_looped_capture_does_not_pass_for_a_channel():
    workload, f = make_workload(100, 5, 1 << 18), AutoSparls(100)
    for _ in range(12):
        f.process(workload.x, workload.d)
    assert f.support.tolist() == np.flatnonzero(workload.taps).tolist()

# SPDX-License-Identifier: GPL-3.0-or-later
"""Paths between samples, power delay profiles, and the standard links."""

import numpy as np
import pytest
from gnuradio.sparls.channels import LINKS, JakesChannel, draw_link, link_name
from gnuradio.sparls.channels.waveforms import Ofdm, SingleCarrier
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal


def db(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2, axis=0))


@pytest.mark.parametrize(
    ("delay", "accuracy_db"), [(0.5, -17), (2.3, -35), (12.5, -58), (20.01, -58), (38.7, -20)]
)
def test_a_fractional_delay_has_the_response_of_a_delay(delay, accuracy_db):
    channel, band = JakesChannel(40, 1, 0, 0, seed=0, delays=[delay]), np.linspace(-0.4, 0.4, 81)
    response = np.exp(-2j * np.pi * np.outer(band, np.arange(40) - delay)) @ channel.taps
    assert db(response / channel.gains[0] - 1) < accuracy_db


@given(st.lists(st.floats(0, 49), min_size=1, max_size=4), st.integers(0, 300))
def test_the_output_is_that_of_the_reported_taps_however_it_is_cut(delays, cut):
    x = np.random.default_rng(0).standard_normal(600).view(complex)
    whole, parts = (JakesChannel(50, None, 0, 0, seed=1, delays=delays) for _ in range(2))
    d = whole.process(x)
    assert_allclose(d, np.convolve(x, whole.taps)[:300], atol=1e-4)
    assert_array_equal(np.r_[parts.process(x[:cut]), parts.process(x[cut:])], d)


@pytest.mark.parametrize(("doppler", "slack_db"), [(0.02, 0.3), (0, 1e-3)])
def test_each_path_has_its_share_of_the_power(doppler, slack_db):
    channel = JakesChannel(64, 3, doppler, 0, seed=2, delays=[30.5, 7, 20], powers_db=[-10, 3, 0])
    gains = channel.process_with_gains(np.zeros(140_000))[1][70_000:].astype(complex)
    levels = np.array([3, 0, -10])
    assert_allclose(db(gains), levels - 10 * np.log10(np.sum(10 ** (levels / 10))), atol=slack_db)
    assert_array_equal(channel.delays, [7, 20, 30.5])


def test_still_paths_have_exactly_their_power_from_any_start():
    gains = JakesChannel(5000, None, 0, 0, seed=3, powers_db=np.zeros(5000)).gains
    assert_allclose(np.abs(gains) ** 2, 1 / 5000, rtol=1e-4)
    assert abs(gains.sum()) < 3


@pytest.mark.parametrize(
    ("profile", "complaint"),
    [
        ({"delays": [0, 9.5]}, "raise num_taps"),
        ({"delays": [-1, 2]}, "delays must be from 0"),
        ({"delays": [1, np.nan]}, "each of delays"),
        ({"delays": [[1, 2]]}, "each of delays"),
        ({"delays": []}, "each of 2 paths, got 0"),
        ({"powers_db": [0, 0, 0]}, "each of 2 paths, got 3"),
        ({"powers_db": "loud"}, "each of powers_db"),
    ],
)
def test_a_bad_profile_is_named(profile, complaint):
    with pytest.raises(ValueError, match=complaint):
        JakesChannel(10, 2, 0, 0, **profile)


def test_ofdm_has_qpsk_on_its_carriers_and_a_cyclic_prefix():
    symbols = Ofdm(64, 40).draw(np.random.default_rng(0), 690).reshape(10, 69)
    assert_allclose(symbols[:, :5], symbols[:, -5:])
    bins = np.abs(np.fft.fftshift(np.fft.fft(symbols[:, 5:]), axes=1))
    assert_allclose(bins / bins.max(), np.tile(np.pad(np.ones(40), 12), (10, 1)), atol=1e-5)


def test_a_single_carrier_is_free_of_interference_after_its_matched_filter():
    x = SingleCarrier(4).draw(np.random.default_rng(0), 4000)
    edge = np.clip((np.abs(np.fft.fftfreq(4000, 1 / 4)) - 0.375) / 0.25, 0, 1)
    symbols = np.fft.ifft(np.fft.fft(x) * np.cos(np.pi / 2 * edge))[::4]
    assert_allclose(symbols**4, np.mean(symbols**4).real, rtol=1e-3)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_is_its_paths_plus_noise(name):
    link, run = LINKS[name], draw_link(name, 15, seed=4, samples=20_000)
    assert_allclose([db(run.x), db(run.clean), db(run.d - run.clean)], [0, 0, -15], atol=0.1)
    assert_allclose(np.diff(run.delays) / link.sample_rate * 1e6, np.diff(link.delays_us))
    assert 12 < run.delays[0] < 13 and run.delays[-1] < link.num_taps - 12
    moment = slice(2000, 2000 + int(min(2000, 0.01 / (link.doppler or 1e-9))))
    inputs, clean = run.path_inputs().T[moment], run.clean[moment]
    assert db(clean - inputs @ np.linalg.lstsq(inputs, clean, rcond=None)[0]) < -30
    assert run.score_db(run.d - 1.1 * run.clean) == pytest.approx(-20, abs=0.01)


def test_a_seed_fixes_a_run():
    first, again, other = (draw_link("hf", 30, seed, 500) for seed in (1, 1.0, 2))
    assert_array_equal(first.d, again.d)
    assert first.delays[0] != other.delays[0]


def test_a_link_goes_by_any_part_of_its_name_that_is_its_own():
    assert [link_name(name) for name in ("eva", "dvb_t")] == ["LTE EVA 70 Hz", "DVB-T SFN"]
    for name in ("LTE", "", "moon"):
        with pytest.raises(ValueError, match="choose from LTE EVA 70 Hz, "):
            link_name(name)

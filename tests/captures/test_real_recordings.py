# SPDX-License-Identifier: GPL-3.0-or-later
"""The recordings of docs/results.md. Held taps may be 1.5 dB behind their least squares."""

import pytest
from gnuradio.sparls import estimate_channel


@pytest.mark.parametrize(
    ("ref", "rx", "flags"),
    [
        ("tx.cf32", "rx.cf32", {}),
        ("tx.cf32", "rx.cf32", {"taps": 32, "delay": -8}),
        ("train_input.csv", "train_output.csv", {}),
    ],
)
def test_amplifier(recordings, ref, rx, flags):
    folder = recordings / "amplifier"
    summary = estimate_channel(folder / ref, folder / rx, **flags).summary
    assert summary["residual_db"] <= -26.5
    assert summary["frozen_residual_db"] <= -27.0 + 1.5
    assert summary["corrections"] == []
    assert summary["measured_band"] == pytest.approx(0.25, abs=0.03)


def test_two_usrps(recordings):
    folder = recordings / "usrp-qpsk"
    summary = estimate_channel(folder / "tx.cf32", folder / "reallyNiceData.mat", rate=1e6).summary
    assert summary["residual_db"] <= -16
    assert summary["frozen_residual_db"] <= -16.4 + 1.5
    assert summary["frequency_offset_hz"] == pytest.approx(70.8, abs=1)


def test_loudspeaker_to_microphone(recordings):
    folder = recordings / "speaker-mic"
    summary = estimate_channel(folder / "test_lpb.wav", folder / "test_mic.wav").summary
    assert summary["residual_db"] <= -25
    assert summary["frozen_residual_db"] <= -20
    assert summary["delay_samples"] < 2609 < summary["paths"][0]["delay_samples"] + 5


def test_a_sweep_in_a_room(recordings):
    folder = recordings / "room-sweep"
    summary = estimate_channel(folder / "sweep.wav", folder / "room.wav").summary
    assert summary["residual_db"] < -30
    strongest = max(summary["paths"], key=lambda path: path["gain_db"])
    assert strongest["delay_samples"] == pytest.approx(120_495, abs=1)


def test_wifi_preambles(recordings):
    folder = recordings / "wifi"
    bursts = estimate_channel(folder / "preamble.cf32", folder / "rx.cs16", rate=20e6).summary[
        "bursts"
    ]
    offsets = [burst["frequency_offset_hz"] for burst in bursts if burst["residual_db"] < -21]
    assert offsets == pytest.approx([-34e3] * 47, abs=3e3)

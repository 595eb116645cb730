# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from equalization.bursts import QPSK, four_paths, gaussian
from gnuradio.sparls.equalization.design import design, longest_forward
from gnuradio.sparls.equalization.detector import Loop, detect

SPAN = 48


def channel(seed, sps):
    rng = np.random.default_rng(seed)
    h = np.zeros((2 * SPAN + 1, sps), complex)
    h[30:71] = np.stack([four_paths(rng) for _ in range(sps)], axis=1)
    return h


@pytest.mark.parametrize("sps", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_error_is_near_the_bound_for_infinite_filters(seed, sps, monkeypatch):
    """Salz: 1 + SNR is the geometric mean of 1 + SNR(f)."""
    h, noise_var = channel(seed, sps), 0.01
    spectrum = np.sum(np.abs(np.fft.fft(h, 8192, axis=0)) ** 2, axis=1)
    bound = 1 / np.expm1(np.mean(np.log1p(spectrum / noise_var)))
    assert 0 <= 10 * np.log10(design(h, noise_var).error_var / bound) < 1.5
    monkeypatch.setattr("gnuradio.sparls.equalization.design._MARGIN", 500)
    monkeypatch.setattr("gnuradio.sparls.equalization.design._MOST_EXTRA", 500)
    assert design(h, noise_var).error_var == pytest.approx(bound, rel=0.02)


@pytest.mark.parametrize("sps", [1, 2])
def test_kernel_is_unbiased_and_has_the_error_that_the_design_predicts(sps):
    rng, h, count = np.random.default_rng(1), channel(5, sps), 20_001
    symbols = rng.choice(QPSK, count + 500)
    rows = np.stack([np.convolve(symbols, taps) for taps in h.T], axis=1)[2 * SPAN :]
    rows = rows[: count + longest_forward(SPAN)]
    rows = rows + 0.1 * gaussian(rng, rows.size).reshape(rows.shape)
    past, sent = symbols[: 2 * SPAN], symbols[2 * SPAN :][:count]
    filters = design(h, 0.01)
    found = detect(rows, count, filters, QPSK, sent[:0], past, Loop(0, 0, 0.01, 0))
    assert np.vdot(sent, found.output) / count == pytest.approx(1, abs=0.005)
    assert np.mean(np.abs(found.output - sent) ** 2) == pytest.approx(filters.error_var, rel=0.05)

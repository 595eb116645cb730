# SPDX-License-Identifier: GPL-3.0-or-later
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    return import_module


@pytest.mark.parametrize("real", [False, True])
def test_the_workload_is_a_sparse_convolution_at_20_db(benchmark_module, real):
    w = benchmark_module("workload").make_workload(32, 4, 50_000, real=real)
    assert np.abs(w.taps[w.taps != 0]) == pytest.approx([0.5] * 4)
    assert w.x.var() == pytest.approx(1 / 32, rel=0.03)
    error = w.d - np.convolve(np.tile(w.x, 2), w.taps)[50_000:100_000]
    np.testing.assert_allclose(error, w.noise, atol=1e-6)
    assert w.residual_db(error) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    "name",
    ["Lms", "Rls", "liquid-dsp LMS", "liquid-dsp RLS", "GNU Radio LMS", "padasip RLS (real)"],
)
def test_an_entrant_converges_as_theory_says(benchmark_module, name):
    real = "real" in name
    workload = benchmark_module("workload").make_workload(16, 3, 1000, real=real)
    try:
        entrant = benchmark_module("entrants").ENTRANTS[name](workload)
    except ImportError as error:
        pytest.skip(str(error))
    entrant.run(500)
    _, _, error, noise = entrant.run(3000)
    misadjustment = np.var(error) / np.var(noise) - 1
    assert misadjustment == pytest.approx(1 / 3 if "LMS" in name.upper() else 0.55, rel=0.3)


def test_a_docs_section_is_replaced_and_the_rest_kept(benchmark_module, tmp_path):
    page, replace_section = tmp_path / "page.md", benchmark_module("pages").replace_section
    page.write_text("above\n<!-- a -->\nold\n<!-- /a -->\nbelow\n")
    replace_section(page, "a", r"noise \ Doppler")
    with pytest.raises(ValueError, match="<!-- b -->"):
        replace_section(page, "b", "new")
    assert page.read_text() == "above\n<!-- a -->\n\nnoise \\ Doppler\n\n<!-- /a -->\nbelow\n"

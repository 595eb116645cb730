# SPDX-License-Identifier: GPL-3.0-or-later
"""Pairs of captures with a known truth, for the tests and for benchmarks/captures.py."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates


def noise(rng, count, band=1.0):
    """Unit-power complex Gaussian noise that fills a share of the band."""
    values = rng.standard_normal(count) + 1j * rng.standard_normal(count)
    values = fft.ifft(fft.fft(values) * (np.abs(fft.fftfreq(count)) <= band / 2))
    return values / np.sqrt(np.mean(np.abs(values) ** 2))


def resampled(values, positions):
    """Ideal interpolation, by another method than the product's: upsampling, then splines."""
    size = fft.next_fast_len(len(values) + 20_000)
    lines, half = fft.fft(values, size), (size + 1) // 2
    fine = 8 * fft.ifft(np.concatenate([lines[:half], np.zeros(7 * size), lines[half:]]))
    return map_coordinates(fine, [8 * positions], order=3, mode="constant")


@dataclass
class Scene:
    """What happens between REF and RX. Path delays count from `delay`."""

    seed: int = 0
    length: int = 30_000
    delay: int = 300
    paths: dict = field(default_factory=lambda: {-9: 0.2j, 0: 1.0, 1: -0.4, 23: 0.3 + 0.3j})
    snr_db: float = 30.0
    offset: float = 0.0
    ppm: float = 0.0
    dc: complex = 0.0
    band: float = 1.0
    period: int = 0
    drops: tuple = ()  # Pairs of a sample of RX and the number of samples lost before it.

    def make(self, ref=None):
        """Return REF, RX and the noise in RX."""
        rng = np.random.default_rng(self.seed)
        if ref is None:
            ref = noise(rng, self.period or self.length, self.band)
        count = self.length + (0 if self.period else self.delay + 200)
        times = np.arange(count)
        for at, dropped in self.drops:
            times[at:] += dropped
        # RX's sample 0 is at `lead` in the transmission.
        lead = 20_000 + abs(self.delay)
        sent = np.arange(-lead, times[-1] + lead)
        if self.period:
            stream = ref[sent % self.period]
        else:
            stream = np.where((sent >= 0) & (sent < len(ref)), ref[sent % len(ref)], 0)
        heard = sum(gain * np.roll(stream, self.delay + lag) for lag, gain in self.paths.items())
        if self.ppm:
            clean = resampled(heard, lead + times / (1 + 1e-6 * self.ppm))
        else:
            clean = heard[lead + times]
        strength = np.mean(np.abs(ref) ** 2) * sum(abs(gain) ** 2 for gain in self.paths.values())
        added = noise(rng, count) * np.sqrt(strength * 10 ** (-self.snr_db / 10))
        rx = clean * np.exp(2j * np.pi * self.offset * times) + added + self.dc
        return ref.astype(np.complex64), rx.astype(np.complex64), added

    @property
    def has_exact_paths(self):
        """Whether REF is white and the paths stay on whole samples."""
        return bool(self.band == 1 and not self.ppm)

    @property
    def floor_db(self):
        """The residual of a perfect estimate."""
        return -10 * np.log10(1 + 10 ** (self.snr_db / 10))

    def measured_floor_db(self, rx, added, summary):
        """The same from the noise that was drawn, on the samples that a summary scores."""
        used = np.concatenate([np.arange(*span) for span in summary["analysed"]])
        late = used[len(used) // 2 :]
        return 10 * np.log10(np.var(added[late]) / np.var(rx[late]))


def random_scene(seed):
    """One case of the sweep over delay, offset, drift, DC, looping and SNR."""
    rng = np.random.default_rng([seed, 1])
    lags = rng.choice(np.arange(-20, 80), rng.integers(1, 7), replace=False)
    gains = 10 ** rng.uniform(-0.6, 0, len(lags)) * np.exp(2j * np.pi * rng.random(len(lags)))
    length = int(rng.integers(30_000, 90_000))
    period = int(rng.choice([255, 1023, 4096, 10_000])) if rng.random() < 0.4 else 0
    slips = rng.integers(0, 3) if period else 0
    places = 2000 + rng.choice(np.arange(0, length - 4000, 5000), slips, replace=False)
    return Scene(
        seed=seed,
        length=length,
        delay=int(rng.integers(period) if period else rng.integers(-length // 3, 50_000)),
        paths=dict(zip(lags.tolist(), gains, strict=True)),
        snr_db=10.0 * (seed % 5),
        offset=rng.choice([0, 1e-4, 0.05]) * rng.uniform(-1, 1),
        ppm=rng.choice([0, 0, 10, 100]) * rng.uniform(-1, 1),
        dc=rng.choice([0, 0.5]) * np.exp(2j * np.pi * rng.random()),
        band=rng.choice([1, 1, 0.8, 0.25]),
        period=period,
        drops=tuple((int(at + rng.integers(999)), int(rng.integers(1, period))) for at in places),
    )


def paths_are_true(scene, summary):
    """Say whether the paths reported are exactly the scene's, at their delays."""
    period = scene.period or 1 << 40
    found = [path["delay_samples"] for path in summary["paths"]]
    true = sorted((scene.delay + lag) % period for lag in scene.paths)
    whole = all(abs(delay - round(delay)) < 0.1 for delay in found)
    return whole and sorted(round(delay) % period for delay in found) == true

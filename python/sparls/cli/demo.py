# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls demo``: a signal through a fading channel into the estimator, in GNU Radio."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..channels import LINKS, link_name
from ..filters import ALGORITHMS, make_filter
from ..sync.spectra import colour

# Points on the learning curves, and the fewest samples that give a second half to score.
SNAPSHOTS, MIN_SAMPLES = 200, 100
# The channel without --link, and the length of its run.
RANDOM_CHANNEL = {"taps": 100, "paths": 5, "doppler": 1e-4}
SAMPLES = 200_000
# A link's waveform is drawn once and looped, so that memory stays flat in a long run.
LONGEST_WAVEFORM = 1 << 20
LEAST_NOISE_VAR = 1e-9  # what a filter that needs a noise level is told when there is no noise


class Paths(NamedTuple):
    """Delays in samples, and the gains at the end of the run."""

    delays: Any
    gains: Any


@dataclass(frozen=True)
class Outcome:
    """A run: the error stream, both sets of taps at ``offsets``, and the time it took."""

    error: np.ndarray
    offsets: np.ndarray
    true: np.ndarray
    found: np.ndarray
    true_paths: Paths
    found_paths: Paths | None  # from a filter that finds paths
    spectrum: np.ndarray  # of x, with a mean of 1, at twice as many frequencies as there are taps
    seconds: float

    def in_band(self, taps: np.ndarray) -> np.ndarray:
        """The taps without their response where x has no power, which no filter can know."""
        weights = np.sqrt(self.spectrum / self.spectrum.max())
        return np.fft.ifft(np.fft.fft(taps, len(weights)) * weights)

    def nmse(self, rows: slice | int) -> float:
        """The NMSE in the band of x, over some of the snapshots."""
        true, found = self.in_band(self.true[rows]), self.in_band(self.found[rows])
        return float(np.sum(np.abs(found - true) ** 2) / np.sum(np.abs(true) ** 2))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""

    def add(flag: str, text: str, shown: object = "%(default)s", **options: Any) -> None:
        parser.add_argument(flag, help=f"{text} (default: {shown})", **options)

    add("--algorithm", "the adaptive filter", choices=list(ALGORITHMS), default="auto")
    add(
        "--link",
        f"a standard link, by its name or a part of it: {', '.join(LINKS)}",
        "white noise through paths at random delays",
        metavar="NAME",
    )
    add("--taps", "the length of the channel and the filter", RANDOM_CHANNEL["taps"], type=int)
    add("--paths", "how many taps of the channel are not zero", RANDOM_CHANNEL["paths"], type=int)
    add("--doppler", "in cycles a sample", RANDOM_CHANNEL["doppler"], type=float)
    add("--noise-var", "the noise power; the signal's is 1", type=float, default=1e-3)
    add("--samples", "the length of the run", f"{SAMPLES}, or the link's own", type=int)
    add("--seed", "fixes the signal, the channel and the noise", type=int, default=0)
    add("--out", "the picture, or a folder for it", type=Path, default=Path("demo.png"))


def run(args: argparse.Namespace) -> int:
    """Run the flowgraph, print its figures and save the picture."""
    from .demo_picture import picture_path, save_picture

    scene = _fill_in_defaults(args)
    if args.samples < MIN_SAMPLES:
        raise ValueError(f"--samples must be at least {MIN_SAMPLES}, got {args.samples}")
    picture = picture_path(args.out)
    outcome = run_flowgraph(args)
    nmse_db = 10 * np.log10(outcome.nmse(slice(len(outcome.offsets) // 2, None)))
    title = (
        f"{ALGORITHMS[args.algorithm].__name__}: {scene} among {args.taps} taps, "
        f"Doppler {args.doppler:.3g}, noise {args.noise_var:g}"
    )
    print(title)
    print(
        f"NMSE        {nmse_db:.1f} dB on the second half{', in the band of x' * bool(args.link)}"
    )
    print(f"Throughput  {args.samples / outcome.seconds / 1e6:.3g} MS/s, simulation included")
    picture.parent.mkdir(parents=True, exist_ok=True)
    save_picture(picture, outcome, title, args.noise_var)
    print(f"Picture     {picture}")
    return 0


def _fill_in_defaults(args: argparse.Namespace) -> str:
    """Complete the flags from the link or the defaults, and return words for the channel."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    if args.link is None:
        vars(args).update(RANDOM_CHANNEL | {"samples": SAMPLES} | given)
        return f"{args.paths} paths"
    for name in sorted(given.keys() & RANDOM_CHANNEL):
        raise ValueError(f"--link sets the channel: leave out --{name}")
    args.link = link_name(args.link)
    link = LINKS[args.link]
    args.taps, args.doppler = link.num_taps, link.doppler
    args.samples = given.get("samples", link.num_samples)
    return f"{args.link}, {len(link.powers_db)} paths"


def run_flowgraph(args: argparse.Namespace) -> Outcome:
    """Source, channel and estimator in the scheduler, with both sets of taps recorded."""
    from ..blocks import demo, estimator, jakes_channel  # only now, as they need GNU Radio

    interval = max(1, args.samples // SNAPSHOTS)
    if args.link:
        channel = jakes_channel.from_link(args.link, args.noise_var, args.seed, interval)
        rng = np.random.default_rng([args.seed, 1])
        x = LINKS[args.link].waveform.draw(rng, min(args.samples, LONGEST_WAVEFORM))
        spectrum = colour(x, 2 * args.taps)
    else:
        channel = jakes_channel(
            args.taps, args.paths, args.doppler, args.noise_var, args.seed, interval
        )
        x, spectrum = None, np.ones(2 * args.taps)
    noise_var = args.noise_var or LEAST_NOISE_VAR
    f = make_filter(args.algorithm, args.taps, input_power=1, noise_var=noise_var)
    error, true, found, seconds = demo.run(
        channel, estimator(f, interval), x, args.samples, args.seed
    )
    paths = getattr(f, "paths", None)
    return Outcome(
        error,
        found.offsets,
        true.taps,
        found.taps,
        Paths(channel.channel.delays, channel.channel.gains),
        None if paths is None else Paths([p.delay for p in paths], [p.gain for p in paths]),
        spectrum,
        seconds,
    )

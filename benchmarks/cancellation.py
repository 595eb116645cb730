# SPDX-License-Identifier: GPL-3.0-or-later
"""Cancellation in a radio: self-interference, distortion, and a passive radar's clutter."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import accuracy_cases as cases
import numpy as np
from gnuradio import sparls
from gnuradio.sparls.channels import LINKS, draw_link
from gnuradio.sparls.filters import AdaptiveFilter
from gnuradio.sparls.study.report import table
from pages import DOCS, replace_section

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import self_interference as radio

NLMS_STEPS = (0.02, 0.05, 0.1, 0.2, 0.35)
SEEDS = range(100, 110)
RADAR_TAPS, TARGET_DOPPLER, SWAY_DOPPLER = 64, 1e-3, 1e-5

Maker = Callable[[], AdaptiveFilter]


def snr_loss_db(make: Maker, *signals: np.ndarray) -> float:
    """What the weak signal loses against having no interference at all."""
    sent, interference, weak, noise = signals
    cleaned = radio.cancel(sent, interference + weak + noise, make())
    return radio.snr_db(weak + noise, weak) - radio.snr_db(cleaned, weak)


def self_interference() -> str:
    def losses(kind: str, make: Maker) -> list[float]:
        return [snr_loss_db(make, *radio.simulate(seed, kind)) for seed in SEEDS]

    body = []
    for kind in radio.WEAK_SIGNALS:
        ours = losses(kind, partial(sparls.AutoSparls, radio.NUM_TAPS))
        nlms = (losses(kind, partial(sparls.Nlms, radio.NUM_TAPS, step=s)) for s in NLMS_STEPS)
        best = min(nlms, key=np.median)
        body.append([kind, *(f"{np.median(each):.2f} ({max(each):.2f})" for each in (ours, best))])
    return table(["Weak signal", "`AutoSparls`", "`Nlms` at its best step"], body)


def radar_scene(seed: int, swaying_db: float) -> tuple[np.ndarray, ...]:
    """The reference, the clutter, a target 40 dB below that, and noise 10 dB below the target."""
    sent, _, _, noise = radio.simulate(seed, "qpsk")
    still, swaying = (
        sparls.JakesChannel(RADAR_TAPS, 8, doppler, 0, [seed, k]).process(sent)
        for k, doppler in enumerate((0, SWAY_DOPPLER))
    )
    target = 0.01 * np.roll(sent, 40) * np.exp(2j * np.pi * TARGET_DOPPLER * np.arange(len(sent)))
    return sent, still + 10 ** (swaying_db / 20) * swaying, target, noise


def radar() -> str:
    filters: dict[str, Maker] = {"`AutoSparls`": partial(sparls.AutoSparls, RADAR_TAPS)}
    for forgetting in (0.999, 0.99999):
        filters[f"`Rls`, {forgetting}"] = partial(sparls.Rls, RADAR_TAPS, forgetting=forgetting)
    body = []
    for name, level in (("Still", -np.inf), ("A tenth of its power sways", -10)):
        scenes = [radar_scene(seed, level) for seed in SEEDS[:5]]
        losses = ([snr_loss_db(make, *scene) for scene in scenes] for make in filters.values())
        body.append([name, *(f"{np.median(each):.1f}" for each in losses)])
    return table(["Clutter", *filters], body)


def distortion() -> str:
    """What looking for distortion costs where there is none."""
    costs, speeds = [], []
    for name, link in LINKS.items():
        run, scores, seconds = draw_link(name, 30, 0), [], []
        for distorted in (False, True) * 3:
            began = time.process_time()
            error = sparls.AutoSparls(link.num_taps, distortion=distorted).process(run.x, run.d)
            seconds.append(time.process_time() - began)
            scores.append(cases.ratio_db(cases.second_half(error), run.d))
        costs.append(scores[1] - scores[0])
        speeds.append(min(seconds[::2]) / min(seconds[1::2]))
    return (
        "On the standard links, which are linear, `distortion=True` raises the residual by at most "
        f"{max(costs):.2f} dB, and runs at {min(speeds):.2f} to {max(speeds):.2f} of the speed."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the figures in docs/results.md")
    args = parser.parse_args()
    for measure in (self_interference, distortion, radar):
        text = measure()
        print(text, end="\n\n", flush=True)
        if args.write:
            replace_section(DOCS / "results.md", measure.__name__.replace("_", "-"), text)


if __name__ == "__main__":
    main()

# SPDX-License-Identifier: GPL-3.0-or-later
"""What the user should know before trusting a result."""

import numpy as np

from ..aligning import Alignment
from ..estimation import Estimate, bursts

_SLIPS = 5  # that are told one by one
_WORTH_MODELLING = 0.2  # the share of the residual in distortion from which the flag is suggested


def about_files(alignment: Alignment, estimate: Estimate) -> list[str]:
    """What was wrong with the recordings."""
    ref, rx = alignment.ref, alignment.rx
    starts = [burst.sample for burst in estimate.bursts]
    rules = [
        (rx.conjugate, "I and Q are swapped in one file (a mirrored spectrum); RX was conjugated"),
        (
            ref.capture.is_complex and not rx.capture.is_complex,
            "REF is complex and RX is real; check their types, or pick one channel of REF",
        ),
        (
            rx.capture.format == "wav" and rx.capture.is_complex and not ref.capture.is_complex,
            "RX is stereo, and was read as I and Q; for sound, pick a channel with "
            f"{rx.capture.name}:0 or :1",
        ),
        (
            # A waveform that repeats, or is built of a few symbols, meets its peak again and again.
            rx.levels.clipped and alignment.noise_var > 1e-9,
            f"RX is clipping in {rx.levels.clipped:.2%} of its values; lower the receiver's gain",
        ),
        (
            len(starts) > 1 and abs(np.median(np.diff(starts)) / ref.length - 1) < 0.002,
            "RX holds REF again right beside this copy; if it was sent in a loop, add --loop",
        ),
        (len(starts) == bursts.MOST, f"only the first {bursts.MOST} bursts are listed"),
    ]
    notes = [*ref.capture.warnings, *rx.capture.warnings, *_about_rates(alignment)]
    notes += [text for applies, text in rules if applies]
    return notes + _about_slips(alignment) + alignment.warnings


def _about_rates(alignment: Alignment) -> list[str]:
    step, sent, heard = alignment.ref.step, alignment.ref.capture, alignment.rx.capture
    if sent.sample_rate and heard.sample_rate and sent.sample_rate != heard.sample_rate:
        rates = f"REF is at {sent.sample_rate:.9g} Hz and RX at {heard.sample_rate:.9g} Hz"
    elif step != 1:
        rates = f"RX's seems to be {1 / step:.6g} times REF's"
    else:
        return []
    done = "REF was resampled" if step != 1 else "but the samples match without resampling"
    return [f"the sample rates differ: {rates}; {done}"]


def _about_slips(alignment: Alignment) -> list[str]:
    slips, notes = alignment.slips, []
    for at, dropped in slips[:_SLIPS]:
        count = "1 sample was" if abs(dropped) == 1 else f"{abs(dropped)} samples were"
        note = f"slip at RX sample {at}: {count} {'dropped' if dropped >= 0 else 'added'}"
        notes.append(note + ", plus any whole periods" * alignment.ref.loop)
    if len(slips) > _SLIPS:
        notes.append(f"{len(slips) - _SLIPS} more slips are listed in summary.json")
    return notes


def about_result(alignment: Alignment, estimate: Estimate) -> list[str]:
    """How far the estimate holds."""
    channel, run, adaptive = estimate.channel, estimate.run, estimate.adaptive
    band, restarts = channel.band, adaptive.restarts if adaptive else 0
    share = f"only {band.share:.0%} of the band" if band.share < 0.9 else "the band unevenly"
    drifts = run.held_residual > max(4 * run.residual, 1e-7)
    gain = -10 * np.log10(max(1 - estimate.distortion_share, 1e-6))
    rules = [
        (
            not band.unique,
            f"REF fills {share}, so the taps are not unique: the response holds only where REF "
            f"has power, and paths closer than {band.resolution:.1f} samples merge",
        ),
        (
            channel.dense,
            f"the channel is dense: only its {len(channel.delays)} strongest paths are listed",
        ),
        (
            adaptive is None,
            "the response is one least-squares fit, and the residual is from the samples that it "
            f"was fitted to, raised to allow for its {alignment.num_taps} taps",
        ),
        (
            drifts and channel.dopplers is not None,
            "held taps do much worse than running ones: the channel changes over time",
        ),
        (
            drifts and adaptive and channel.dopplers is None,
            "the filter did not settle, as on a short recording or a sweep; the paths are from one "
            "least-squares fit",
        ),
        (
            alignment.fading and not alignment.rx.is_complex and band.is_passband,
            "the signals are real, on a carrier, and fade: a path's phase then looks like a delay, "
            "so paths, slips and drift may be false; mix both files to complex baseband first",
        ),
        (
            run.residual > 0.8,
            "the filter explains little of RX: the signal is weak, or the window is wrong",
        ),
        (restarts, f"the filter diverged {restarts} times; use --algorithm auto"),
        (
            estimate.distortion_share > _WORTH_MODELLING and run.residual > 1e-9,
            "the residual holds a mixer's image or an amplifier's distortion; --distortion would "
            f"lower it by about {gain:.0f} dB or more",
        ),
    ]
    return [text for applies, text in rules if applies]

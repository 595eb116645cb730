# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls estimate``: two recordings in, a channel report out."""

import argparse
import gc
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from ..captures import estimate_channel, read_capture
from ..captures.formats import FORMATS
from ..captures.streaming import Progress
from ..filters import ALGORITHMS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("ref", metavar="REF", help="what was sent; FILE:NAME picks a variable or a channel")
    add("rx", metavar="RX", help="what was received")
    add("--out", required=True, metavar="DIR", help="folder for the results")
    add("--taps", type=int, metavar="N", help="length of the filter (default: from the data)")
    add("--delay", type=int, metavar="D", help="delay of tap 0 in samples (default: from the data)")
    add("--loop", action="store_true", help="REF is one period that the transmitter repeated")
    add("--rate", metavar="HZ", help="sample rate, such as 2.4e6 or 2.4M; or REF's,RX's")
    add(
        "--format",
        action="append",
        metavar="F",
        help=f"one of {', '.join(FORMATS)}; or REF's,RX's, as in cf32,cu8 (default: from the file)",
    )
    add("--algorithm", choices=list(ALGORITHMS), default="auto", help="the filter (default: auto)")
    add("--distortion", action="store_true", help="also learn the mixer's image and the amplifier")


def run(args: argparse.Namespace) -> int:
    """Estimate the channel, write the results and print them."""
    gc.freeze()  # scanning the libraries' objects again and again costs a tenth of a short run
    formats = _for_both(",".join(args.format or []), "--format")
    ref_rate, rx_rate = map(_hertz, _for_both(args.rate or "", "--rate"))
    ref, rx = read_capture(args.ref, formats[0]), read_capture(args.rx, formats[1])
    with _clean_termination(), _progress_bar() as progress:
        report = estimate_channel(
            ref,
            rx,
            out=args.out,
            taps=args.taps,
            delay=args.delay,
            loop=args.loop,
            rate=ref_rate if ref_rate == rx_rate else (ref_rate, rx_rate),
            algorithm=args.algorithm,
            distortion=args.distortion,
            progress=progress,
        )
    print(f"{report}\n\nwrote summary.json, report.png and the other results in {args.out}")
    return 0


def _for_both(text: str, flag: str) -> list[str | None]:
    """Split a value for both files, or one for each. An empty one or "auto" is left to the file."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > 2:
        raise ValueError(f"{flag} takes one value, or REF's and RX's with a comma between")
    return [None if part in ("", "auto") else part for part in (parts[0], parts[-1])]


def _hertz(text: str | None) -> float | None:
    if text is None:
        return None
    parts = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?([kKMG]?)(?:Hz|S/s)?", text)
    if not parts:
        raise ValueError(f"--rate must be a positive number, such as 2.4e6 or 2.4M; got {text!r}")
    return float(parts[1]) * {"": 1, "K": 1e3, "M": 1e6, "G": 1e9}[parts[2].upper()]


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    layout = "{desc:<20}{percentage:3.0f}% |{bar:30}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, leave=False, disable=None, miniters=0) as bar:

        def show(step: str, share: float) -> None:
            bar.set_description_str(step, refresh=False)
            bar.n = min(share, 1.0)
            bar.update(0)

        yield show


@contextmanager
def _clean_termination() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)

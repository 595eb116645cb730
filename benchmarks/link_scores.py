# SPDX-License-Identifier: GPL-3.0-or-later
"""What a filter on a standard link is held against: an oracle, and the true paths."""

from collections.abc import Sequence

import numpy as np
from gnuradio import sparls
from gnuradio.sparls.channels.links import Link, LinkSignals
from gnuradio.sparls.filters.auto.auto_sparls import Path

ORACLE_FORGETTING = 1 - np.array([0, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1])
MUST_FIND_DB, MUST_BE_TRUE_DB = 15, 25  # below the strongest path


def best_rls_db(run: LinkSignals) -> float:
    """The score of RLS that is given each path's own input, at its best forgetting factor."""
    inputs = run.path_inputs()
    return min(
        run.score_db(sparls.Rls(1, num_inputs=len(inputs), forgetting=f).process(inputs, run.d))
        for f in ORACLE_FORGETTING
    )


def path_errors(link: Link, delays: np.ndarray, found: Sequence[Path]) -> tuple[np.ndarray, int]:
    """The miss in delay of each strong, resolvable path, and how many strong paths are false.

    A path is resolvable if it is 1 / bandwidth from all others, and false if that far from all.
    """
    cell, levels = 1 / link.waveform.bandwidth, np.array(link.powers_db)
    gaps = np.abs(delays[:, None] - delays) + np.diag(np.full(len(delays), np.inf))
    wanted = (gaps.min(axis=1) >= cell) & (levels >= levels.max() - MUST_FIND_DB)
    distances = np.abs(delays[:, None] - [path.delay for path in found])
    powers = np.array([path.power for path in found])
    is_strong = powers > powers.max(initial=0) * 10 ** (-MUST_BE_TRUE_DB / 10)
    false = is_strong & (distances.min(axis=0) > cell)
    return distances.min(axis=1, initial=np.inf)[wanted], int(false.sum())

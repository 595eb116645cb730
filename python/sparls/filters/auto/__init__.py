# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls: a channel as a few fading paths at any delay, plus a diffuse part.

    d[n] = sum_l g_l[n] x(n - tau_l) + sum_k w[k] x[n - k] + v[n]

Compiled, in the order in which `stream` calls them:

    regressors    the paths' output, and the sums that their gains are learned from
    gains         a Kalman filter on the gains g
    doppler       how fast each gain fades, among the models in `fading`
    diffuse       a Kalman filter on the taps w: see also `block_update` and `uncertainty`
    snapshots     noisy views of the whole channel, for the search
    change        notices when the error's level changes
    carrier       follows a carrier offset

In NumPy, and ever more seldom while nothing changes, `revision` calls:

    pacing        whether a search is worth its work
    reference     the autocorrelation of x, and whether it holds steady
    evidence      what the snapshots say, and the test of significance
    selection     paths alone, or a diffuse part too; it calls the next two
    delays        which paths there are, and their delays tau
    adoption      carries what has been learned over to the new paths, through `handover`
    distortion    which nonlinear terms pay; `basis` computes them

`twin` is the Kalman filter on the gains in plain NumPy, and `constants` holds all that is tuned.
"""

from .auto_sparls import AutoSparls

__all__ = ["AutoSparls"]

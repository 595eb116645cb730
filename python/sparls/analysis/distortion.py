# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a linear fit's residual holds a mixer's image or an amplifier's distortion."""

import numpy as np

from ..sync.spectra import power
from .least_squares import Excerpts, Fit, convolve


def distortion_share(data: Excerpts, found: Fit) -> float:
    """The share of the residual that the image and the cubic term of either radio explain.

    Each term is taken without its linear part, which the fit has absorbed. The terms have no
    memory, so this is a lower bound on what a full model gains.
    """
    x, y = data.input(found.lags), data.d - found.residual
    terms = [convolve(x * power(x), found.h), y * power(y), y]
    if np.iscomplexobj(x):
        terms += [convolve(x.conj(), found.h), y.conj()]
    else:
        terms += [convolve(x * x - np.mean(x * x), found.h), y * y - np.mean(y * y)]
    columns = np.array([term[data.mask] for term in terms], np.result_type(x, float))
    residual = found.residual[data.mask]
    cross = columns.conj() @ residual
    gains = np.linalg.lstsq(columns.conj() @ columns.T, cross, rcond=1e-12)[0]
    share = np.vdot(gains, cross).real / (power(residual).sum() + 1e-30)
    return max(float(share - 10 * len(terms) / len(residual)), 0.0)  # less what chance may give

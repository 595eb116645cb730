# SPDX-License-Identifier: GPL-3.0-or-later
"""Follows a carrier offset, and turns d back by it so that the filter sees a channel at rest.

A phase-locked loop takes a share of the angle between the output and d. That share adapts: it
grows while successive angles agree, as under phase noise, and falls to 0 while they are noise.
The frequency is the running mean of all the turning that is left: the loop's, and the paths' own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.jit import rare_step, step
from ...kernels.lanes import SINGLES, Planes, like, load, planes, put
from ...kernels.vectors import TILE
from ..base import record
from .constants import CARRIER_AGES, CARRIER_BLOCK, CARRIER_GAIN, MOST_PULL, PULL_BIAS, PULL_STEP

_ANGLE_MEMORY = 16  # blocks behind the angles' mean square


class Carrier(NamedTuple):
    scalars: NDArray[Any]
    steps: Planes  # the turn from a tile's start to each of its samples, backwards
    phasors: Planes  # the oscillator over this tile


def new_carrier(dtype: np.dtype) -> Carrier:
    """One that is off."""
    scalars = record(
        on=bool,
        frequency=float,  # radians a sample
        phasor=complex,  # at the tile's start
        turn=complex,  # over a whole tile
        age=float,
        count=np.int64,
        product=complex,  # y^H d
        output_energy=float,
        error_energy=float,
        angle=float,  # of the last block
        angle_power=float,
        pull=float,
    )
    scalars["phasor"] = 1
    return Carrier(scalars, planes(2 * TILE, dtype), planes(2 * TILE, dtype))


@step
def phasor_after(c: Carrier, count: int) -> complex:
    """The oscillator, ``count`` samples into the tile."""
    s = c.scalars[0]
    return complex(s.phasor * np.exp(1j * s.frequency * count)) if s.on else 1 + 0j


@rare_step
def retune(c: Carrier) -> None:
    """Call between tiles, when the frequency has changed."""
    s = c.scalars[0]
    turn, s.turn = np.exp(1j * s.frequency), 1
    for i in range(TILE):
        put(c.steps, TILE - 1 - i, like(c.steps, s.turn))
        s.turn *= turn
    s.phasor /= abs(s.phasor)


@step
def begin_tile(c: Carrier) -> None:
    for j in range(0, TILE, SINGLES):
        put(c.phasors, j, like(c.phasors, load(c.steps, j) * c.scalars[0].phasor))


@rare_step
def follow(c: Carrier, paths: Any) -> None:
    """Correct the oscillator once a block is in. ``paths`` says how far those have turned."""
    s = c.scalars[0]
    if s.count < CARRIER_BLOCK:
        return
    # Where the output is weak beside the noise, as in a pause, the loop coasts.
    sureness = s.output_energy / (s.output_energy + s.error_energy / s.count * 4 + 1e-100)
    angle = np.arctan2(s.product.imag, s.product.real) * sureness**2
    s.angle_power += (angle**2 - s.angle_power) / _ANGLE_MEMORY
    agreement = min(max(angle * s.angle / (s.angle_power + 1e-100), -2.0), 2.0)
    s.pull = min(max(s.pull + PULL_STEP * sureness * (agreement - PULL_BIAS), 0.0), MOST_PULL)
    turned = s.pull * angle
    s.phasor *= np.exp(1j * turned)
    turned += paths.turned * sureness
    s.age = min(max(s.age + s.count * sureness, CARRIER_AGES[0]), CARRIER_AGES[1])
    s.frequency += CARRIER_GAIN * turned / s.age
    s.angle, s.count, s.product, s.output_energy, s.error_energy = angle, 0, 0j, 0.0, 0.0
    paths.turned = 0
    retune(c)

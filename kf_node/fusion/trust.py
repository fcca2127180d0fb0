"""Splits a sensor's claimed variance into white noise and a slow offset, and checks the claim."""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import Outcome, Track
from kf_node.sensors.observation import Wander


def K(n, d):
    return float(os.environ.get(n, d))


WF, WM, WC, OM, OD, OW, OG = (
    K("WF", 1),
    K("WM", 10),
    K("WC", 9),
    K("OM", 20),
    K("OD", 60),
    K("OW", 1),
    K("OG", 1),
)


class Trust(NamedTuple):
    """By what factors the white noise and the offset exceed the sensor's claim."""

    white: float = 1.0
    offset: float = 1.0
    count: int = 0
    stamp: int = 0


def trust_in(track: Track, source: str) -> Trust:
    """Return what has been learnt of a source."""
    trust: Trust = track.memory.get((source, "trust"), Trust())
    return trust


def white_noise(
    predictor: Predictor, track: Track, source: str, wander: Wander, claimed: Matrix
) -> Matrix:
    """Give the offset states their share of the claimed variance, and return the rest."""
    trust, first = trust_in(track, source), len(track.x) - len(track.drift)
    x, drift, changes = list(track.x), list(track.drift), {}
    scale = np.full(len(claimed), math.sqrt(trust.white))
    for row, state in enumerate(wander.states):
        if state is None:
            continue
        scale[row] *= math.sqrt(1 - wander.share)
        old, new = (
            drift[state - first],
            wander.share * max(trust.offset, trust.white * OW) * float(claimed[row, row]),
        )
        if not 0.9 < new / old < 1.1:
            shrink = min(1.0, math.sqrt(new / old))
            x[state] *= shrink
            changes[state] = (shrink, max(0.0, new - old))
            drift[state - first] = new
    if changes:
        track.drift = tuple(drift)
        predictor.disturb(track, x, changes)
    return np.asarray(claimed * np.outer(scale, scale))


def learn(track: Track, source: str, wander: Wander, outcome: Outcome) -> None:
    trust = trust_in(track, source)
    dt = min((track.stamp - trust.stamp) / 1e9, 2)
    ratio = min(outcome.nis / len(outcome.residual), WC)
    gain = 1 / min(trust.count + 3, WM)
    white = max(WF, trust.white * (1 + gain * (ratio - 1)))
    offset = trust.offset
    rows = [(row, state) for row, state in enumerate(wander.states) if state is not None]
    if rows:
        seen = OG * np.mean(
            [
                (track.x[s] ** 2 + track.P[s, s]) / (wander.share * outcome.measurement.R[r, r])
                for r, s in rows
            ]
        )
        offset += (seen - offset) * dt / (OM if seen > offset else OD)
    track.remember(source, "trust", Trust(white, max(1.0, offset), trust.count + 1, track.stamp))

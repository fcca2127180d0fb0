"""Learns the heading from motion, from any start.

An extended filter converges only from a heading that is roughly right. So at the first fix the
belief splits into tracks that face different ways, and the fixes that follow choose between them.
"""

from __future__ import annotations

import math

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import Belief, Track
from kf_node.geometry.rotations import wrap
from kf_node.models.planar import Planar
from kf_node.sensors.observation import LOCATING, Observation
from kf_node.state import ACCELERATION, POSITION, VELOCITY, Layout

_TRACKS = 6
_SPACING = math.tau / _TRACKS
_VARIANCE = (_SPACING / 2) ** 2
_HOPELESS = 12.0  # log-likelihood behind the leader
_LEAD = 1.0  # that a rival needs to take over, so that the output does not flit between equals
_FASTEST_REVERSE = 2.0  # m/s
_PRIOR_OF_OLD_HEADING = 3.0  # fixes that jump are more often wrong than the robot is carried off


class HeadingSearch:
    """Splits a belief, and weeds it."""

    def __init__(self, assembly: Assembly, predictor: Predictor) -> None:
        model, self._layout, self._predictor = assembly.model, assembly.layout, predictor
        self._yaw = self._layout.index.get("yaw", -1) if model.has_body_velocity else -1
        self._positions = self._layout.indices(POSITION)
        # With nothing to give the speed a sign, reversing while facing backwards fits as well.
        signed = model.is_inertial or model.survey.control or "vx" in model.survey.fused
        self._unsigned_speed = [] if signed else self._layout.indices(["vx"])
        # Nor can anything then tell the two apart later, unless a heading is measured or given.
        is_free = "yaw" in assembly.start[2] and "yaw" not in model.survey.fused
        self.may_turn_round = not signed and is_free and isinstance(model, Planar)

    def is_due(self, belief: Belief, observation: Observation) -> bool:
        """Whether this is the first fix since the heading became unknown."""
        unknown = belief[0].unknown
        if self._yaw not in unknown or observation.kind not in LOCATING:
            return False
        if observation.pins == self._layout.indices(["pz"]):
            return False
        return len(belief) == 1 or not unknown.isdisjoint(self._positions[:2])

    def split(self, track: Track) -> Belief:
        """Return tracks that between them face every way."""
        had_heading = track.P[self._yaw, self._yaw] < _VARIANCE
        belief = []
        for i in range(_TRACKS):
            rival, error = track.copy(), [0.0] * len(track.x)
            error[self._yaw] = (i + had_heading / 2) * _SPACING
            self._predictor.follow_yaw(rival, error[self._yaw])
            self._predictor.disturb(
                rival, self._layout.plus(track.x, error), {self._yaw: (0.0, _VARIANCE)}
            )
            rival.weight = track.weight - had_heading * _PRIOR_OF_OLD_HEADING
            belief.append(rival)
        return [track, *belief] if had_heading else belief

    def weed(self, belief: Belief) -> Belief:
        """Drop the hopeless tracks, and those that have come to say what a likelier one does."""
        ranked = sorted(belief, key=lambda track: -track.weight - _LEAD * (track is belief[0]))
        ranked = [track for track in ranked if not self._is_reversing(track)] or ranked
        kept: Belief = []
        for track in ranked:
            if track.weight < ranked[0].weight - _HOPELESS:
                break
            twin = next((other for other in kept if self._agree(track, other)), None)
            if twin:
                twin.weight = float(np.logaddexp(twin.weight, track.weight))
            else:
                kept.append(track)
        if len(kept) == 1:
            kept[0].unknown -= {self._yaw}
        return kept

    def face_forwards(self, track: Track) -> None:
        """Turn round a track that drives fast backwards, as one may after a long stop."""
        if track.x[self._unsigned_speed[0]] < -_FASTEST_REVERSE and self._is_reversing(track):
            signs = np.ones(len(track.x))
            signs[self._layout.indices(VELOCITY + ACCELERATION)] = -1.0
            x = (signs * track.x).tolist()
            x[self._yaw] = wrap(x[self._yaw] + math.pi)
            self._predictor.transform(track, x, np.diag(signs), np.zeros_like(track.P))

    def _is_reversing(self, track: Track) -> bool:
        return any(track.x[i] < -3 * math.sqrt(track.P[i, i]) for i in self._unsigned_speed)

    def _agree(self, a: Track, b: Track) -> bool:
        gap = self._layout.minus(a.x, b.x)[self._yaw]
        return bool(
            gap * gap < min(a.P[self._yaw, self._yaw], b.P[self._yaw, self._yaw], _VARIANCE) / 2
        )


def blend(
    layout: Layout, weights: list[float], tracks: list[tuple[list[float], Matrix]]
) -> tuple[list[float], Matrix]:
    """Return the mean of several tracks and the covariance about it, with the leader's heading."""
    shares = np.exp(np.subtract(weights, max(weights)))
    shares /= shares.sum()
    leader = tracks[0][0]
    errors = np.array([layout.minus(x, leader) for x, _ in tracks])
    mean = np.zeros(layout.size)
    positions = layout.indices(POSITION)
    mean[positions] = shares @ errors[:, positions]
    spread = (errors - mean) * np.sqrt(shares)[:, None]
    P = spread.T @ spread + sum(share * P for share, (_, P) in zip(shares, tracks, strict=True))
    return layout.plus(leader, mean.tolist()), P

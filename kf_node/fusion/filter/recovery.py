"""Readings that the filter keeps rejecting: either the sensor has jumped, or the filter is lost.

The second becomes a hypothesis of its own. It starts as far behind as the jump is implausible, and
gains for as long as the readings stay with it.
"""

from __future__ import annotations

import math

import numpy as np

from kf_node.fusion.assembly import Assembly
from kf_node.fusion.filter.belief import FUSED, STARTED, Hypothesis, Key, Outcome, Record
from kf_node.fusion.filter.gate import Gate
from kf_node.fusion.filter.initialisation import Initialiser
from kf_node.fusion.filter.update import student_t
from kf_node.geometry import rotations
from kf_node.kalman import kernels
from kf_node.sensors.observation import Observation
from kf_node.state import SECOND, VELOCITY

ODDS_OF_OUTLIERS = 10.0  # log, against being lost, when a proven sensor jumps far
_LEAST_ODDS = 1.0  # the same for a new sensor, or a near miss
_FAR_OUT = 2.0  # powers of ten by which NIS passes the gate in a clear jump
_PROVEN = 10  # readings fused
_SLIP_SHARE = 0.25  # of the wheels' speed, at which fixes must fall behind for slip to be the cause


class Recovery:
    """Weighs readings, rejected ones too, and makes the hypothesis that those are right."""

    def __init__(self, assembly: Assembly, gate: Gate, initialiser: Initialiser) -> None:
        self._model, self._layout = assembly.model, assembly.layout
        self._gate, self._initialiser = gate, initialiser

    def evidence(
        self,
        hypothesis: Hypothesis,
        source: str,
        before: Record | None,
        outcome: Outcome,
        log_determinant: float,
    ) -> float | None:
        """Return a reading's log-likelihood. None: it is no better or worse than any other's."""
        observation, size = outcome.measurement.observation, len(outcome.residual)
        if outcome.verdict == STARTED:
            return None
        limit = self._gate.limit(source, observation)
        # An outlier may be of any size, so beyond the gate its density falls only slowly.
        evidence = -size / 2 * math.log(max(outcome.nis / limit, 1.0)) - log_determinant / 2
        if outcome.verdict == FUSED or not (before and before.rejected):
            return evidence + student_t(min(outcome.nis, limit), size)
        # Iron bends a compass by degrees, so there a changing residual shows nothing.
        if observation.patience <= 1 and not _is_steady(before, outcome, limit):
            return evidence - size / 2 * (1 + math.log(limit / size))
        # The sensor may have jumped, but the longer it stays there the less likely that is.
        elapsed = hypothesis.stamp - max(hypothesis.charged_at, before.rejected_at)
        hypothesis.charged_at = hypothesis.stamp
        hypothesis.weight -= self._doubt_after(elapsed, observation)
        return None

    def _doubt_after(self, elapsed: int, observation: Observation) -> float:
        return ODDS_OF_OUTLIERS * min(
            elapsed / (self._gate.recovery_time * observation.patience), 0.6
        )

    def rival(self, leader: Hypothesis, source: str, outcome: Outcome) -> Hypothesis | None:
        """Return the leader as it would be if it were lost, when it is time to ask that."""
        observation = outcome.measurement.observation
        key: Key = source, observation.kind
        record = leader.records[key]
        if record.rejected < 2 or leader.stamp - record.challenged < self._gate.recovery_time / 5:
            return None
        leader.records = {
            **leader.records,
            key: record._replace(challenged=leader.stamp, jump=record.residual),
        }
        limit, rival = self._gate.limit(source, observation), leader.copy()
        jump = min(math.log10(record.first_nis / limit) / _FAR_OUT, 1.0)
        slips = (
            jump < 1
            and record.fused >= _PROVEN
            and self._slips(leader, outcome, record.growth, limit)
        )
        # Readings that left the gate by a little did not jump: the estimate drifted from them.
        # That proves nothing of a compass, or of a receiver whose own errors drift.
        correlated = observation.correlated
        may_drift = observation.patience > 1 or (
            correlated and correlated.adapts and self._model.suite.reckons
        )
        odds = (
            ODDS_OF_OUTLIERS
            * min(record.fused / _PROVEN, 1.0)
            * (1.0 if may_drift and not slips else jump)
        )
        odds -= self._doubt_after(leader.stamp - record.first_at, observation) * (
            record.rejected == 2
        )
        rival.weight -= max(odds, _LEAST_ODDS)
        rival.believes = key
        if slips:
            rival.slip = record.growth**2
        else:
            self._initialiser.lose(rival, observation, record.growth)
        return rival

    def _slips(self, leader: Hypothesis, outcome: Outcome, growth: float, limit: float) -> bool:
        """Whether fixes that are fine enough to show it fall behind the wheels, along their way."""
        names, index = outcome.measurement.observation.names, self._layout.index
        if names[:2] != ("px", "py") or index.get("vx") not in leader.streams.drives:
            return False
        velocity = rotations.rotate(
            self._layout.orientation(leader.x), self._layout.triple(leader.x, VELOCITY)
        )
        speed, residual = math.hypot(*velocity[:2]), outcome.residual[:2]
        is_behind = -np.dot(residual, velocity[:2]) > 0.8 * speed * math.hypot(*residual)
        is_fine = limit * max(outcome.R[0, 0], outcome.measurement.R[0, 0]) < speed**2
        return bool(is_behind and is_fine and _SLIP_SHARE * speed < growth < 2 * speed)


def follow_slip(hypothesis: Hypothesis, outcome: Outcome, moved: float, elapsed: int) -> None:
    """Keep the noise of slipping wheels as large as the fixes' corrections show it to be."""
    dt = max(elapsed / SECOND, 1e-3)
    slip = (hypothesis.slip + 0.4 * moved**2 / dt) / 2
    hypothesis.slip = slip if slip * dt > outcome.R[0, 0] else 0.0


def _is_steady(before: Record, outcome: Outcome, limit: float) -> bool:
    """Whether a rejected reading is off by as much as those before it were."""
    if len(before.jump) != len(outcome.residual):
        return False
    change = np.subtract(outcome.residual, before.jump)
    spread = 2 * (kernels.project(outcome.H, outcome.P) + outcome.R)
    return bool(change @ np.linalg.solve(spread, change) < limit)

"""Starts the position from ranges, and keeps it on its side of beacons that lie in one plane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.filter.belief import Hypothesis
from kf_node.fusion.filter.prediction import Predictor
from kf_node.sensors.beacons import Beacons
from kf_node.sensors.observation import Measurement
from kf_node.state import ACCELERATION, POSITION, SECOND, VELOCITY

_MOST_SOLUTIONS = 4
_HOPELESS = 20.0  # chi-square above the best solution's
_ROUNDS = 3  # a beacon that is heard this often has waited long enough for the others
_CREEP = 0.3  # m/s at which the robot may be moving unseen while it gathers ranges
_ODDS_OF_SIDE = 3.0  # log; the origin is usually on the floor, as the robot is


class _Heard(NamedTuple):
    stamp: int
    measurement: Measurement
    times: int


class Multilateration:
    """A range is a sphere, which no Gaussian describes. So the first few are solved together."""

    def __init__(self, assembly: Assembly, predictor: Predictor) -> None:
        self._model, self._layout, self._predictor = assembly.model, assembly.layout, predictor
        self._positions = self._layout.indices(POSITION)

    def is_due(self, hypothesis: Hypothesis) -> bool:
        """Whether some of the position is unknown."""
        return not hypothesis.unknown.isdisjoint(self._positions)

    def start(
        self, hypothesis: Hypothesis, beacons: Beacons, measurement: Measurement
    ) -> list[Hypothesis]:
        """Return a hypothesis for each position that fits. With too few ranges it stays unknown."""
        heard = self._gather(hypothesis, measurement)
        free = [i for i in self._positions if i in hypothesis.unknown]
        axes = [POSITION.index(self._layout.names[i]) for i in free]
        speed = _CREEP + float(np.linalg.norm(self._layout.triple(hypothesis.x, VELOCITY)))
        ranges = [each.measurement for each in heard]
        variances = np.array(
            [m.R[0, 0] + (speed * (hypothesis.stamp - t) / SECOND) ** 2 for t, m, _ in heard]
        )
        points, costs = beacons.solve(
            np.array([m.observation.beacon for m in ranges]),
            np.array([m.z[0] for m in ranges]),
            variances,
            self._layout.triple(hypothesis.x, POSITION),
            axes,
        )
        is_ready = len(heard) >= min(beacons.count, len(free) + 1)
        is_ready |= max(each.times for each in heard) >= _ROUNDS
        side = self._side(hypothesis, beacons)
        costs += [2 * _ODDS_OF_SIDE * (beacons.height(p[beacons.axes]) * side < 0) for p in points]

        solutions: list[Hypothesis] = []
        for k in costs.argsort(kind="stable"):
            if costs[k] > costs.min() + _HOPELESS or len(solutions) == (
                _MOST_SOLUTIONS if is_ready else 1
            ):
                break
            if not any(_covers(solution, free, points[k, axes]) for solution in solutions):
                solution = hypothesis.copy()
                solution.weight -= (costs[k] - costs.min()) / 2
                self._place(solution, beacons, free, points[k, axes], ranges, variances)
                solutions.append(solution)
        for solution in solutions if is_ready else ():
            solution.unknown -= {*free}
            solution.remember("", "ranges", {})
            self.keep_side(solution, beacons)
        return solutions

    @staticmethod
    def _gather(hypothesis: Hypothesis, measurement: Measurement) -> list[_Heard]:
        heard: dict[tuple[float, ...], _Heard] = hypothesis.memory.get(("", "ranges"), {})
        beacon = measurement.observation.beacon
        count = heard[beacon].times if beacon in heard else 0
        heard = {**heard, beacon: _Heard(hypothesis.stamp, measurement, count + 1)}
        hypothesis.remember("", "ranges", heard)
        return list(heard.values())

    def _side(self, hypothesis: Hypothesis, beacons: Beacons) -> float:
        """Return the likelier side of the beacons' plane: the last one, the origin's, or above."""
        side: float = hypothesis.memory.get(("", "side"), 0.0)
        return side or beacons.height(np.zeros(len(beacons.axes))) or 1.0

    def _place(
        self,
        hypothesis: Hypothesis,
        beacons: Beacons,
        free: list[int],
        point: Matrix,
        ranges: list[Measurement],
        variances: Matrix,
    ) -> None:
        """Put the robot at a solution. Its error follows from the ranges' own."""
        x = np.array(hypothesis.x)
        x[free] = point
        compared = [m.observation.compare(m.z, x.tolist()) for m in ranges]
        residuals, H = (np.concatenate(part) for part in zip(*compared, strict=True))
        reach = max(float(np.mean([m.z[0] for m in ranges])), 1.0)
        prior = np.eye(len(free)) * 4 / reach**2
        if beacons.normal is not None and len(ranges) >= len(beacons.axes):
            # On the plane the ranges have no slope across it, but their curvature still bounds it.
            normal = beacons.normal[[self._positions.index(i) for i in free]]
            prior += np.outer(normal, normal) / (2 * reach * np.sqrt(variances.mean()))
        weighted = H[:, free].T / variances
        covariance = np.linalg.inv(weighted @ H[:, free] + prior)
        gain = covariance @ weighted
        x[free] += gain @ residuals
        F, Q = np.eye(len(x)), np.zeros((len(x), len(x)))
        H[:, free] = 0.0
        F[free], Q[np.ix_(free, free)] = -gain @ H, (covariance + covariance.T) / 2
        self._predictor.transform(hypothesis, x.tolist(), F, Q)

    def keep_side(self, hypothesis: Hypothesis, beacons: Beacons) -> None:
        """Mirror a position that has crossed the plane, where nothing but ranges could tell."""
        if beacons.normal is None or self._model.suite.reckons:
            return
        height = beacons.height([hypothesis.x[i] for i in self._positions])
        side = hypothesis.memory.get(("", "side"))
        if not side:
            hypothesis.remember("", "side", height)
        elif height * side < 0:
            F = np.eye(len(hypothesis.x))
            for names in (
                (POSITION,) if self._model.has_body_velocity else (POSITION, VELOCITY, ACCELERATION)
            ):
                if len(states := self._layout.indices(names)) == len(beacons.axes):
                    F[np.ix_(states, states)] -= 2 * np.outer(beacons.normal, beacons.normal)
            x = F @ hypothesis.x
            x[self._positions] += (
                2 * beacons.normal * (beacons.normal @ beacons.centre[beacons.axes])
            )
            self._predictor.transform(hypothesis, x.tolist(), F, np.zeros_like(F))


def _covers(hypothesis: Hypothesis, states: list[int], point: Matrix) -> bool:
    gap = point - np.take(hypothesis.x, states)
    return bool(gap @ np.linalg.solve(hypothesis.P[np.ix_(states, states)], gap) < 1)

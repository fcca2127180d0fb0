"""The filter as a pure function: a belief and a reading give the next belief."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion import heading
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.correction import Corrector
from kf_node.fusion.estimate import Estimate, View
from kf_node.fusion.prediction import Predictor
from kf_node.fusion.track import RECOVERED, Belief, Outcome, Track
from kf_node.kalman import kernels
from kf_node.sensors.observation import Measurement, Sequel
from kf_node.state import SECOND, Command

Intervention = Callable[["Filter", Track], None]
Content = list[Measurement] | Sequel | Command | Intervention


class Reading(NamedTuple):
    """One input. The first three fields are its place in time."""

    stamp: int
    rank: int  # of its source
    serial: int  # 0, unless it has no stamp of its own and so goes by arrival
    source: str
    content: Content


class Result(NamedTuple):
    """What a reading led to."""

    belief: Belief
    outcomes: list[Outcome]
    failure: tuple[str, Exception] | None = None  # who is to blame, and what happened


class Filter:
    """Holds no belief itself. With `record`, tracks keep a trace of the linear steps taken."""

    def __init__(self, assembly: Assembly, *, record: bool = False) -> None:
        self.assembly, self.model, self.layout = assembly, assembly.model, assembly.layout
        self.predictor = Predictor(assembly, record=record)
        self.view = View(self.layout, has_body_velocity=self.model.has_body_velocity)
        self._corrector = Corrector(assembly, self.predictor, record=record)
        self._search = heading.HeadingSearch(assembly, self.predictor)
        self._timeout = round(assembly.control.timeout * SECOND) if assembly.control else 0
        self.starts_at_a_reading = bool(self.model.period and assembly.sensors)
        self._longest_wait = self.model.longest_step * SECOND * 0.8
        # A discrete model shows its latest step, not the nearest one, short of a little jitter.
        self.output_lag = self.model.period * 45 // 100
        self._size, errors = len(self.model.states), len(assembly.error_states)
        self._unchanged = np.zeros((self._size, self._size)), [1.0] * errors, [0.0] * errors

    def start(self, stamp: int) -> Track:
        """Return what is believed before any reading."""
        x, model_P, unknown = self.assembly.start
        drift = tuple(error.variance for error in self.assembly.error_states)
        P = np.diag([*x, *drift])
        P[: len(x), : len(x)] = model_P
        waiting = frozenset(self.layout.indices(unknown))
        return Track(stamp, x + [0.0] * len(drift), P, waiting, drift, {}, {})

    def apply(self, belief: Belief, reading: Reading) -> Result:
        """Return the next belief. A step that fails is left out, and the rest still happens."""
        stamp, _, _, source, content = reading
        if not belief or (self.starts_at_a_reading and not (belief[0].heard or callable(content))):
            belief = [self._start_for(belief, reading)]
        tracks, failure = [*map(Track.copy, belief)], None
        try:
            for track in tracks:
                if content != track.command or not self._may_wait(track, stamp):
                    self.predictor.advance(track, stamp)
        except Exception as error:  # noqa: BLE001 - a user's model may raise anything
            failure, tracks = ("model", error), self._held(belief, stamp)
        if type(content) is tuple:
            for track in tracks:
                track.obey(cast("Command", content), stamp + self._timeout)
            return Result(tracks, [], failure)
        try:
            return Result(*self._take([*map(Track.copy, tracks)], source, content), failure)
        except Exception as error:  # noqa: BLE001 - and so may a user's sensor
            return Result(tracks, [], (source, error))

    def _start_for(self, belief: Belief, reading: Reading) -> Track:
        """A discrete model starts one step before its first measurement, as a series does."""
        track = belief[0].copy() if belief else self.start(reading.stamp)
        track.stamp = reading.stamp - (0 if type(reading.content) is tuple else self.model.period)
        return track

    def _may_wait(self, track: Track, stamp: int) -> bool:
        """A command that only renews the one in force needs no step yet."""
        return stamp <= track.command_until and stamp - track.stamp < self._longest_wait

    @staticmethod
    def _held(belief: Belief, stamp: int) -> Belief:
        tracks = [track.copy() for track in belief]
        for track in tracks:
            track.stamp = stamp
        return tracks

    def _take(self, tracks: Belief, source: str, content: Content) -> tuple[Belief, list[Outcome]]:
        if callable(content):
            for track in tracks:
                content(self, track)
            content = []
        elif isinstance(content, Sequel):
            content, memory = content.resolve(tracks[0].memory.get((source, "sequel")))
            for track in tracks:
                track.remember(source, "sequel", memory)
        outcomes = []
        for measurement in cast("list[Measurement]", content):
            observation = measurement.observation
            if observation.only_to_start and tracks[0].unknown.isdisjoint(observation.pins):
                continue
            tracks, outcome = self._fuse(tracks, source, measurement)
            if outcome.verdict == RECOVERED:
                tracks, _ = self._fuse(tracks[:1], source, measurement)
            outcomes.append(outcome)
        if self._search.may_turn_round and len(tracks) == 1:
            self._search.face_forwards(tracks[0])
        return self._search.weed(tracks) if len(tracks) > 1 else tracks, outcomes

    def _fuse(
        self, tracks: Belief, source: str, measurement: Measurement
    ) -> tuple[Belief, Outcome]:
        if tracks[0].unknown and self._search.is_due(tracks, measurement.observation):
            tracks = self._search.split(tracks[0])
        for rival in tracks[1:]:
            self._corrector.update(rival, source, measurement)
        return tracks, self._corrector.update(tracks[0], source, measurement)

    def estimate(self, belief: Belief, stamp: int) -> Estimate:
        """Predict a belief to a stamp without changing it."""
        if len(belief) == 1:
            x, P = self._predicted(belief[0], stamp)
        else:
            predicted = [self._predicted(track, stamp) for track in belief]
            x, P = heading.blend(self.layout, [track.weight for track in belief], predicted)
        return self.present(stamp, x, P)

    def _predicted(self, track: Track, stamp: int) -> tuple[list[float], Matrix]:
        ahead = track.copy()
        self.predictor.advance(ahead, stamp - self.output_lag)
        return ahead.x, ahead.P

    def present(self, stamp: int, x: list[float], P: Matrix) -> Estimate:
        """Return the filter's own state and covariance as users read them."""
        if published := self.model.published(x[: self._size]):
            shown, J = published
            x, P = shown + x[self._size :], kernels.propagate(P, J, *self._unchanged)
        return self.as_estimate(stamp, x, P)

    def as_estimate(self, stamp: int, x: list[float], P: Matrix) -> Estimate:
        """Every output leaves by this door, so none can have an indefinite covariance."""
        if not kernels.is_semidefinite(P):  # rounding, among variances of absurdly different sizes
            P = np.diag(np.abs(P.diagonal()))
        return Estimate(stamp, self.layout.readable(x), P, self.view)

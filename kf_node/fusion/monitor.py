"""Watches the inputs and the belief, and puts what is wrong into words."""

from __future__ import annotations

import math

from kf_node.fusion import observability
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.status import ERROR, OK, WARN, Health, Status, duration
from kf_node.fusion.timebase import FOREIGN, NOTABLE_SKEW, Stray
from kf_node.fusion.track import NEVER, Belief
from kf_node.fusion.trust import overclaim
from kf_node.sensors import Sensor
from kf_node.state import POSITION, SECOND

FILTER = "filter"
_START_UP = 2 * SECOND
_OVERCONFIDENT, _CAUTIOUS = 3.0, 0.1  # recent NIS per component
_OFTEN_GATED = 0.25


class Monitor:
    """Owns the status records. All its times are on the receiver's clock."""

    def __init__(self, keys: list[str]) -> None:
        self.statuses = {key: Status(key) for key in keys}
        self.filter = Status(FILTER)
        self._began: int | None = None

    def watch(self, assembly: Assembly) -> None:
        """Take the sources to watch, at the start and when the config changes."""
        if not hasattr(self, "_assembly"):
            self._standing = observability.findings(assembly)
        self._assembly = assembly

    def remark(self, source: str, text: str) -> None:
        """Record something that needs saying only once."""
        self.statuses[source].say(text, text, OK)

    def failed(self, culprit: str, error: Exception, receipt: int) -> None:
        """Record a step that could not be taken."""
        text = f"a step failed ({error or repr(error)}), so the last good belief was kept."
        if culprit in self.statuses:
            self.statuses[culprit].invalid += 1
            self.statuses[culprit].say("failed", f"{text} Check its values and noise.", ERROR)
        self.filter.say("failed", f"{culprit}: {text} Check its parameters.", ERROR, receipt)

    def dropped(self, stray: Stray, offset: int) -> None:
        """Record a message that never found a place in time."""
        status, lead = self.statuses[stray.source], stray.stamp - stray.receipt - offset
        status.late += 1
        count = f"dropped {status.late} of {status.received} readings"
        mend = "If it keeps another clock, set its `stamp: receipt` or `time_offset`."
        if lead > 0:
            status.say("clock", f"{count}, the last stamped {duration(lead)} in the future. {mend}")
        else:
            history = f"`history` is {self._assembly.settings.history:g} s"
            status.say("late", f"{count}, the last {duration(lead)} late; {history}. {mend}")

    def review(self, receipt: int, offset: int, belief: Belief) -> None:
        """Look for what no single message shows: silence, skew and misplaced confidence."""
        if self._began is None or receipt < self._began:
            self._began = receipt
        for key, source in self._assembly.sources.items():
            status = self.statuses[key]
            if not source.enabled:
                status.waiting_for = "`enabled` to be set"
            elif not status.received:
                status.waiting_for = f"a first message on {source.topic}"
                if isinstance(source, Sensor) and receipt - self._began > _START_UP:
                    status.say("waiting", f"no message yet on {source.topic}.", WARN, receipt)
            elif isinstance(source, Sensor):
                self._review_sensor(status, source, receipt, offset)
                self._review_trust(status, belief)
        if abs(offset) > FOREIGN:
            side = "ahead of" if offset > 0 else "behind"
            text = f"the sensors' stamps are {duration(offset)} {side} the clock, so the output keeps their time. A node fed by a bag or a simulator needs `use_sim_time`."
            self.filter.say("clock", text, WARN, receipt)

    @staticmethod
    def _review_sensor(status: Status, sensor: Sensor, receipt: int, offset: int) -> None:
        status.retract("waiting")
        silence = receipt - status.last_receipt
        usual = max(5 * status.period, SECOND) if status.received > 1 else 10 * SECOND
        if silence > (sensor.timeout * SECOND if sensor.timeout else usual):
            status.waiting_for = f"the next message on {sensor.topic}"
            text = f"no reading on {sensor.topic} for {duration(silence)}. Check its driver."
            status.say("silent", text, WARN, receipt)
        elif status.delay < -NOTABLE_SKEW / 2 and abs(offset) < FOREIGN:
            text = f"its stamps are {duration(status.delay)} ahead of the clock. Synchronise the clocks to remove this skew, or set its `time_offset`."
            status.say("skew", text)

    @staticmethod
    def _review_trust(status: Status, belief: Belief) -> None:
        factor = overclaim(belief[0], status.name) if belief else 1.0
        if factor > _OVERCONFIDENT:
            text = f"it errs {math.sqrt(factor):.1f} times as much as it claims, so it is trusted less. Set its `variance` to match."
            status.say("overclaims", text)
        elif status.recent_nis > _OVERCONFIDENT:
            text = f"its residuals are {math.sqrt(status.recent_nis):.1f} times as large as expected. Raise its `variance` or the model's noise; `kf tune` fits both."
            status.say("nis", text)

    def report(self, receipt: int | None, belief: Belief, *, is_paused: bool) -> list[Health]:
        """Report on the filter and then each input: at a time, or with None on the whole run."""
        waiting_for = "the resume service" if is_paused else self._waiting_for(belief)
        verdict, suspects = self._believability(receipt is None)
        findings = self.filter.findings(receipt) + self._standing
        now = Status(FILTER)
        if waiting_for:
            is_learning = len(belief) > 1 and not is_paused
            now.say("waiting", f"waiting for {waiting_for}.", OK if is_learning else WARN)
        if suspects:
            now.say(
                "covariance",
                f"the covariance is too small to believe: {', '.join(suspects)} disagrees with it. See that sensor's status.",
            )
        if receipt is not None and belief and belief[0].heard and self._is_coasting(belief):
            now.say("coasting", "nothing reports on motion, so the robot is taken to have stopped.")
        values: dict[str, float | int | str] = {"covariance": verdict, "waiting for": waiting_for}
        own = Health(FILTER, sorted(findings + now.findings(None), key=lambda f: -f.level), values)
        return [own, *(status.health(receipt) for status in self.statuses.values())]

    def _is_coasting(self, belief: Belief) -> bool:
        track = belief[0]
        has_lapsed = track.moving_until == NEVER and not {
            "position",
            "range",
            "velocity",
        }.isdisjoint(track.heard)
        return has_lapsed and not self._assembly.model.is_linear

    def awaits_fix(self, belief: Belief) -> bool:
        """Whether a position sensor has yet to say where the robot is."""
        is_located = self._assembly.model.survey.is_located
        horizontal = self._assembly.layout.indices(POSITION[:2])
        return is_located and bool(horizontal) and belief[0].unknown.issuperset(horizontal)

    def _waiting_for(self, belief: Belief) -> str:
        if not belief:
            return "a first usable reading"
        if self.awaits_fix(belief):
            return "a first position fix"
        return "motion, to learn the heading" if len(belief) > 1 else ""

    def _believability(self, overall: bool) -> tuple[str, list[str]]:
        judged = [status for status in self.statuses.values() if status.nis_count or status.gated]
        nis = {
            s.name: s.nis_total / max(s.nis_count, 1) if overall else s.recent_nis for s in judged
        }
        gated = {s.name: s.gated / s.received if overall else s.recent_gated for s in judged}
        if suspects := [n for n in nis if nis[n] > _OVERCONFIDENT or gated[n] > _OFTEN_GATED]:
            return "too small", suspects
        if not judged:
            return "not yet checked", []
        return "cautious" if max(nis.values()) < _CAUTIOUS else "believable", []

"""Drives the estimator from a bag, as the node drives it from topics."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from kf_node.errors import UserError, suggestion
from kf_node.fusion.estimate import Estimate
from kf_node.fusion.estimator import Estimator
from kf_node.fusion.settings import Settings
from kf_node.messages import DECODERS, MalformedMessage
from kf_node.offline.bags import Bag
from kf_node.state import SECOND

TF_MESSAGE = "tf2_msgs/msg/TFMessage"
_LONGEST_SILENCE = 600 * SECOND  # after which rows stop until the next message


class Playback:
    """One run of one config over one bag. `notes` holds what the user should be told."""

    def __init__(self, bag: Bag, settings: Settings) -> None:
        self.bag = bag
        self.estimator = Estimator(settings, bag.deserialize)
        self.notes: list[str] = []
        self.routes: dict[str, list[str]] = {}  # topic -> the sources that read it
        for key, source in settings.sources.items():
            name = "/" + source.topic.lstrip("/")
            topic = bag.topics.get(name)
            if topic is None or not topic.count:
                self.notes.append(f"{key}: {name} is not in the bag.{suggestion(name, bag.topics)}")
            elif topic.message_type not in source.accepted_messages:
                self.notes.append(f"{key}: {name} holds {topic.message_type}.")
            else:
                self.routes.setdefault(name, []).append(key)
        if not self.routes:
            raise UserError(f"{bag.path}: {' '.join(self.notes)}")

    def run(self, progress: Callable[[int], None] | None = None) -> None:
        """Feed the whole bag, for those who listen to `estimator.on_reading`."""
        for _ in self._receipts(progress):
            pass

    def estimates(self, progress: Callable[[int], None] | None = None) -> Iterator[Estimate]:
        """Yield the estimate at each tick, from only what had arrived by then."""
        estimator = self.estimator
        period = round(SECOND / estimator.settings.rate)
        tick = None
        for receipt in self._receipts(progress):
            now = estimator.now(receipt)
            if tick is None or abs(now - tick) > _LONGEST_SILENCE + period:
                tick = now + -now % period
            while tick < now:
                if estimate := estimator.estimate(tick):
                    yield estimate
                tick += period
        last = estimator.latest_stamp
        while tick is not None and last is not None and tick < last + period:
            if estimate := estimator.estimate(tick):
                yield estimate
            tick += period

    def _receipts(self, progress: Callable[[int], None] | None) -> Iterator[int]:
        """Yield each message's time of receipt just before feeding it."""
        estimator, topics = self.estimator, self.bag.topics
        transforms = [name for name in ("/tf", "/tf_static") if name in topics]
        for topic, receipt, data in self.bag.messages([*self.routes, *transforms]):
            if topic in transforms:
                try:
                    found = DECODERS[TF_MESSAGE](data)
                except MalformedMessage:
                    continue
                estimator.learn_transforms(found, static=topic == "/tf_static")
                continue
            yield receipt
            for key in self.routes[topic]:
                estimator.receive(key, topics[topic].message_type, data, receipt)
            if progress:
                progress(receipt)
        estimator.finish()

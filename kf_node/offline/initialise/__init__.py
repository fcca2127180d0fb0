"""`kf init`: writes a config from what a bag's data shows.

`traces` boils each topic down, `roles` says what each is, `choice` and `entries` pick what to fuse,
with `evidence` for the statistics, `placing` for frames and clocks, `noise` for variances and
`ranges` for beacons, and `text` writes the YAML.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from kf_node.config.loading import load_settings
from kf_node.offline.atomic import staged
from kf_node.offline.bags import open_bag
from kf_node.offline.initialise.choice import choose
from kf_node.offline.initialise.ranges import places_by_topic
from kf_node.offline.initialise.text import config_text, summary
from kf_node.offline.initialise.traces import survey
from kf_node.offline.progress import progress_bar

__all__ = ["initialise"]


def initialise(
    bag: Path, output: Path, beacons: Sequence[tuple[str, tuple[float, ...]]] = ()
) -> None:
    """Write a config for the robot that recorded `bag`, and print what was chosen and why.

    `beacons` pairs each topic of ranges with the place of its beacon.
    """
    with open_bag(bag) as opened, staged(output, opened.files) as draft:
        places = places_by_topic(opened, beacons)
        with progress_bar("reading", opened.start, opened.end) as progress:
            traces, frames = survey(opened, progress)
        plan = choose(opened, traces, frames, places)
        text = config_text(plan, bag)
        # All but the places that the user has yet to fill in must load.
        draft.write_text(text.replace("beacon: [X, Y, Z]", "beacon: [0, 0, 0]"), encoding="utf-8")
        load_settings(draft)
        draft.write_text(text, encoding="utf-8")
    print(summary(plan, bag, output))

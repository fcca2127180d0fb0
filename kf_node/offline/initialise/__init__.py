"""`kf init`: writes a config from what a bag's data shows.

`traces` boils each topic down, `roles` says what each is, `choice` and `entries` pick what to fuse,
with `evidence` for the statistics and `placing` for frames and clocks, and `text` writes the YAML.
"""

from __future__ import annotations

from pathlib import Path

from kf_node.config.loading import load_settings
from kf_node.offline.atomic import staged
from kf_node.offline.bags import open_bag
from kf_node.offline.initialise.choice import choose
from kf_node.offline.initialise.text import config_text, summary
from kf_node.offline.initialise.traces import survey
from kf_node.offline.progress import progress_bar

__all__ = ["initialise"]


def initialise(bag: Path, output: Path) -> None:
    """Write a config for the robot that recorded `bag`, and print what was chosen and why."""
    with open_bag(bag) as opened, staged(output, opened.files) as draft:
        with progress_bar("reading", opened.start, opened.end) as progress:
            traces, frames = survey(opened, progress)
        plan = choose(opened, traces, frames)
        draft.write_text(config_text(plan, bag), encoding="utf-8")
        load_settings(draft)
    print(summary(plan, bag, output))

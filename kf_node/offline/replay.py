"""`kf replay`: one bag through one config into one output."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from kf_node.config.loading import load_settings
from kf_node.offline.atomic import staged
from kf_node.offline.bags import open_bag
from kf_node.offline.playback import Playback
from kf_node.offline.progress import progress_bar
from kf_node.offline.tables import csv_table, tum_table


class Job(NamedTuple):
    """What to replay, and where the results go."""

    bag: Path
    config: Path
    output: Path
    node: str | None = None
    smooth: bool = False
    report: Path | None = None
    truth: str | None = None


def replay(job: Job) -> str:
    """Write the outputs, and return the summary."""
    settings = load_settings(job.config, job.node)
    with open_bag(job.bag) as bag, staged(job.output, [job.config, *bag.files]) as path:
        playback = Playback(bag, settings)
        table = tum_table if job.output.suffix == ".tum" else csv_table
        heading, row = table(playback.estimator.filter.view)
        with path.open("w") as file, progress_bar(job.bag.name, bag.start, bag.end) as progress:
            file.write(heading)
            if job.smooth:
                from kf_node.offline.smoothing import smoothed_estimates

                file.writelines(map(row, smoothed_estimates(playback, progress)))
            else:
                file.writelines(map(row, playback.estimates(progress)))
    health = playback.estimator.health()
    return "\n".join(f"{h.name}: {f.text}" for h in health for f in h.findings)

"""`kf tune`: from bags and a config to that config with fitted noise."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import sys
from contextlib import ExitStack
from pathlib import Path

from kf_node.config.editing import write_changed
from kf_node.config.loading import Loaded, load
from kf_node.errors import UserError
from kf_node.fusion.assembly import Assembly
from kf_node.fusion.health.status import duration
from kf_node.kalman.kernels import NumericalError
from kf_node.offline.atomic import staged
from kf_node.offline.bags import Bag, open_bag
from kf_node.offline.playback import Playback
from kf_node.offline.progress import progress_bar
from kf_node.offline.truth import load_truth
from kf_node.offline.tuning.knobs import changes
from kf_node.offline.tuning.logs import Log, departure, read_logs
from kf_node.offline.tuning.search import MOST_WORK, Tuned, search, work_per_reading
from kf_node.offline.tuning.summary import summary
from kf_node.state import POSITION, SECOND

_LEAD_IN = 5 * SECOND  # kept of a standstill
_MOST_IDLE = 0.25  # the share of the data that a standstill may take


def tune(
    bags: list[Path], config: Path, output: Path, truth: list[str], node: str | None = None
) -> None:
    """Fit the noise, write the config with the new values, and print what changed."""
    loaded = load(config, node)
    assembly = Assembly(loaded.settings)
    if not assembly.sensors:
        raise UserError(f"{config}: tuning needs readings to judge by. Add one of the `sensors`.")
    _check_truth(truth, len(bags), assembly)
    with ExitStack() as stack:
        opened = [stack.enter_context(open_bag(bag)) for bag in bags]
        inputs = [config, *map(Path, truth), *(file for bag in opened for file in bag.files)]
        path = stack.enter_context(staged(output, inputs))
        most = MOST_WORK / work_per_reading(assembly) / len(bags)
        logs = []
        for bag, source in itertools.zip_longest(opened, truth):
            logs += _read(bag, loaded, source, most)
        tuned = _search(assembly, logs, bool(truth))
        found = tuned.findings if tuned.judgement and tuned.judgement.is_gain else []
        values = changes([each.knob for each in found], [each.factor for each in found])
        write_changed(config, path, values, node)
    print(summary(tuned))
    print(f"Wrote {output}{', converted from robot_localization' * bool(loaded.origins)}.")


def _check_truth(truth: list[str], bags: int, assembly: Assembly) -> None:
    if len(truth) not in (0, bags):
        raise UserError(f"Give one --truth for each of the {bags} bags, not {len(truth)}.")
    if truth and not assembly.layout.indices(POSITION):
        raise UserError(
            f"--truth compares positions, and the states are {', '.join(assembly.model.states)}. "
            "Leave it out, or name the position's states px, py and pz."
        )


def _read(bag: Bag, loaded: Loaded, source: str | None, most: float) -> list[Log]:
    truth = load_truth(source, bag) if source else None
    # The rows serve only to see when the robot moves, and their rate changes nothing else.
    settings = dataclasses.replace(loaded.settings, rate=5.0, publish_on_update=False)
    play = functools.partial(Playback, bag, settings, loaded.namespace)
    playback, part = play(), "the first {}"
    with progress_bar(f"Reading {bag.path.name}", bag.start, bag.end) as progress:
        logs, is_whole = read_logs(playback, truth, most, progress)
        # Until it moves the robot is where it began, so `x0` and relative poses still hold.
        if not is_whole and (moved := departure(play(), progress)):
            idle = moved - _LEAD_IN - logs[0].events[0].stamp
            if idle > logs[0].span * _MOST_IDLE:
                logs, _ = read_logs(play(), truth, most, progress, moved - _LEAD_IN)
                part = f"the {{}} after a standstill of {duration(idle)}"
    notes = [*bag.notes, *playback.notes]
    if not is_whole:
        used = part.format(duration(sum(log.span for log in logs)))
        notes.append(f"only {used} is used, since the tuner cannot hold the whole bag.")
    for note in notes:
        print(f"{bag.path.name}: {note}", file=sys.stderr)
    return logs


def _search(assembly: Assembly, logs: list[Log], has_truth: bool) -> Tuned:
    try:
        with progress_bar("Tuning", 0, 1) as progress:
            return search(assembly, logs, has_truth, progress)
    except NumericalError as error:
        raise UserError(
            f"The filter is too near to failing on this data to be tuned ({error}). "
            "Run `kf check` with the config and the bag, and mend what it finds first."
        ) from None

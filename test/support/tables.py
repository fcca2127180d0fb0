"""How to start `kf`, configs to give it, and what it writes."""

import csv
import os
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import yaml

import kf_node
from kf_node.config.building import flattened, nested
from kf_node.examples import examples_folder

# For a `kf` in a process of its own, which is this very kf_node from any folder.
KF = [sys.executable, "-m", "kf_node.cli"]
_PATHS = str(Path(kf_node.__file__).parents[1]), os.getenv("PYTHONPATH")
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, _PATHS))}


def read_table(path):
    """A CSV's columns by name, with `t` in exact nanoseconds."""
    with Path(path).open(newline="", encoding="utf-8") as file:
        heading, *rows = csv.reader(file)
    columns = dict(zip(heading, np.array(rows, dtype=float).T, strict=True))
    return columns | {"t": np.array([int(Decimal(row[0]).scaleb(9)) for row in rows])}


def edited_example(name, changes, path="config.yaml", node="/**"):
    """Write an example config with changes by dotted key. None removes a key."""
    example = yaml.safe_load((examples_folder() / f"{name}.yaml").read_text())
    parameters = nested(flattened(example["/**"]["ros__parameters"]) | changes)
    Path(path).write_text(yaml.safe_dump({node: {"ros__parameters": parameters}}))
    return Path(path)

"""Where the example configs are, however the package was installed."""

import os
from pathlib import Path

from kf_node.errors import UserError, suggestion


def examples_folder() -> Path:
    """The checkout's config/ folder, or the copy that pip or colcon put in share/kf_node."""
    package = Path(__file__).resolve().parent
    if (package.parent / "package.xml").is_file():
        return package.parent / "config"
    # How deep the package lies below its prefix depends on the installer and the distribution.
    for prefix in package.parents:
        installed = prefix / "share" / "kf_node" / "config"
        if installed.is_dir():
            return installed
    raise UserError(
        f"The example configs are missing: no share/kf_node/config above {package}. "
        "Install kf_node again."
    )


def find_config(path: Path) -> Path:
    """Return the path itself or, for a bare name that is no file, the example of that name."""
    if len(path.parts) != 1 or path.suffix or os.path.isfile(path):  # noqa: PTH113 - never raises
        return path
    examples = {example.stem: example for example in examples_folder().glob("*.yaml")}
    if path.name not in examples:
        raise UserError(
            f"the config {path} is neither a file nor an example.{suggestion(path.name, examples)} "
            f"The examples are {', '.join(sorted(examples))}."
        )
    return examples[path.name]

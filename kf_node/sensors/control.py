"""The control input."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kf_node.errors import ParameterError
from kf_node.messages import Motion, Numbers
from kf_node.parameters import REQUIRED, Names, parameter
from kf_node.sensors.source import (
    ARRAY_MESSAGES,
    LARGEST_VALUE,
    SCALAR_MESSAGES,
    TWIST_MESSAGES,
    Source,
    Unusable,
    geometry_messages,
    require_finite,
)
from kf_node.state import ACCELERATION, TWIST, Command

_MESSAGES = {
    "twist": TWIST_MESSAGES[::-1],
    "accel": geometry_messages("Accel", "AccelStamped", "AccelWithCovarianceStamped"),
    "vector": ARRAY_MESSAGES + SCALAR_MESSAGES + geometry_messages("Vector3Stamped", "Vector3"),
}


@dataclass(kw_only=True)
class Control(Source):
    """A command, held until the next one or the timeout."""

    reads_records = True

    type: str = parameter(REQUIRED, "What a command is.", choices=tuple(_MESSAGES))
    timeout: float = parameter(
        0.5, "How long a command stays in force, s.", above=0, at_most=1e9, live=True
    )
    fuse: Names | None = parameter(
        None,
        "Axes of a twist or accel that the robot obeys. Default: all.",
        choices=TWIST + ACCELERATION,
    )

    def __post_init__(self) -> None:
        self.messages = _MESSAGES[self.type]
        super().__post_init__()
        if self.fuse and self.type == "vector":
            raise ParameterError("fuse", "a vector control has no named axes; remove it.")
        named = self.fuse or TWIST
        self._obeyed = [
            axis in named or alias in named
            for axis, alias in zip(TWIST, ACCELERATION + TWIST[3:], strict=True)
        ]
        self._last: tuple[tuple[float, ...], Command] = ((), ())
        self.size: int | None = None  # how many numbers the model needs of a vector

    @property
    def commanded(self) -> Names:
        """The axes that it drives."""
        obeyed = (axis for axis, obeys in zip(TWIST, self._obeyed, strict=True) if obeys)
        return () if self.type == "vector" else tuple(obeyed)

    def read(self, record: Motion | Numbers, stamp: int) -> Command:
        """Return the command in a message."""
        values = record.values if isinstance(record, Numbers) else record.twist or ()
        if values != self._last[0] or not values:  # most commands repeat the one before
            self._last = (
                values,
                self._vector(values) if self.type == "vector" else self._six(values),
            )
        return self._last[1]

    def _vector(self, values: tuple[float, ...]) -> Command:
        size = self.size or len(values)
        if len(values) != size and not size < len(values) == 3:  # a Vector3 may drive a 2-D model
            raise Unusable(f"it holds {len(values)} numbers and model.B has {size} columns.")
        require_finite(values[:size], [f"u[{i}]" for i in range(size)])
        return values[:size]

    def _six(self, values: tuple[float, ...]) -> Command:
        command: Command = values
        if self.fuse:
            pairs = zip(values, self._obeyed, strict=True)
            command = tuple([value if obeys else None for value, obeys in pairs])
        if not math.hypot(*values) < LARGEST_VALUE:
            require_finite([value or 0.0 for value in command], TWIST)
        return command

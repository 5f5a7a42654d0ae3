"""What a watch has learnt so far, as plain data that its ledger holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._files.access import Archive
from ..._files.results.ledger import packed
from ..._likelihood.terms import Calibration
from ..._types.events import Events
from ..._types.pytree import Array

ARRAYS = "velocity", "curvature", "pieces"


@dataclass(frozen=True, eq=False)
class Knowledge:
    """`held` are the band and the other options that the first data chose.

    margin, core: those of its windows, in samples.
    events: the count that the `calibration` and any grid's `velocity` were learnt from. None before that.
    channels, stations: what the calibration's rows stand for.
    curvature: what all events so far say of the stations' delays.
    pieces (piece, channel, sample): events' traces, gathered until there are enough to learn from.
    shots: on the watch's clock.
    """

    held: dict[str, Any] = field(default_factory=dict)
    by_rays: bool = False
    margin: int = 0
    core: int = 0
    events: int | None = None
    channels: list[str] = field(default_factory=list)
    stations: list[str] = field(default_factory=list)
    calibration: Calibration | None = None
    velocity: Array | None = None
    curvature: np.ndarray | None = None
    pieces: np.ndarray | None = None
    shots: Events | None = None

    def packed(self) -> bytes:
        values = vars(self).copy()
        calibration, shots = values.pop("calibration"), values.pop("shots")
        arrays = {name: values.pop(name) for name in ARRAYS}
        arrays |= {
            f"calibration_{name}": one for name, one in (vars(calibration) if calibration else {}).items()
        }
        arrays |= {} if shots is None else {"shots_positions": shots.positions, "shots_times": shots.times}
        return packed(values, arrays)

    @classmethod
    def unpacked(cls, header: dict[str, Any], archive: Archive) -> "Knowledge":
        calibration, shots = archive.members("calibration_"), archive.members("shots_")
        return cls(
            **header,
            **{name: archive.get(name) for name in ARRAYS},
            calibration=Calibration(**calibration) if calibration else None,
            shots=Events(**shots) if shots else None,
        )

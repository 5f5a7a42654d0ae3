"""A record section, with an event's fit over the data."""

from typing import Any

import numpy as np

from .._types.events import Events
from .._types.pytree import Array
from .._types.recording import Recording
from .fields import DIVERGING

MOST_STATIONS = 25
PHASES = (("P", "tab:blue"), ("S", "tab:green"))


def _fibre(figure: Any, data: Recording, fit: np.ndarray, arrivals: np.ndarray, times: np.ndarray) -> None:
    along = np.append(0, np.linalg.norm(np.diff(data.receivers, axis=0), axis=1).cumsum())
    limit, panels = np.quantile(np.abs(data.traces), 0.997), figure.subplots(1, 3, sharey=True)
    for ax, values, title in zip(
        panels, (data.traces, fit, data.traces - fit), ("recorded", "fitted", "left")
    ):
        image = ax.pcolormesh(
            along, times, values.T, cmap=DIVERGING, vmin=-limit, vmax=limit, rasterized=True
        )
        ax.set(title=title, xlabel="along the fibre (m)")
    for line, (name, colour) in zip(arrivals, PHASES):
        panels[0].plot(along, line, "--", color=colour, linewidth=1, label=f"fitted {name}")
    panels[0].legend(loc="lower left")
    panels[0].set(ylabel="time (s)", ylim=(times[-1], times[0]))
    figure.colorbar(image, ax=panels, label=data.component.replace("_", " "))


def _sensors(
    figure: Any,
    data: Recording,
    fit: np.ndarray,
    arrivals: np.ndarray,
    times: np.ndarray,
    position: Array,
) -> None:
    distances, names = np.linalg.norm(data.receivers - position, axis=1), np.array(data.names)
    shown = list(dict.fromkeys(names[np.argsort(distances)]))
    shown = shown[:: -(-len(shown) // MOST_STATIONS)]
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for row, name in enumerate(shown):
        channels = np.flatnonzero(names == name)
        scale = 0.9 / (np.abs(data.traces[channels]).max() or 1)
        for ax, channel in zip(
            panels, sorted(channels, key=lambda channel: tuple(-np.abs(data.directions[channel, ::-1])))
        ):
            ax.plot(
                times,
                row - scale * data.traces[channel],
                color="0.2",
                linewidth=0.6,
                label="recorded" if row == 0 else None,
            )
            ax.plot(
                times,
                row - scale * fit[channel],
                color="tab:red",
                linewidth=0.6,
                label="fitted" if row == 0 else None,
            )
            for time, (phase, colour) in zip(arrivals[:, channel], PHASES):
                ax.plot(
                    [time] * 2,
                    [row - 0.4, row + 0.4],
                    color=colour,
                    linewidth=0.8,
                    label=phase if row == 0 else None,
                )
    for ax, title in zip(panels, ("vertical", "north, or first horizontal", "east, or second horizontal")):
        ax.set(title=title, xlabel="time (s)", xlim=times[[0, -1]])
    panels[0].set_yticks(
        range(len(shown)),
        [f"{name}, {distances[names == name][0]:.0f} m".replace("$", r"\$") for name in shown],
        fontsize=7,
    )
    panels[0].yaxis.set_inverted(True)
    panels[0].legend(loc="upper right", fontsize=8)


def draw_record_section(
    data: Recording, fit: np.ndarray, arrivals: np.ndarray, start: float, event: Events
) -> Any:
    """`fit` is like the traces, `arrivals` are (phase, channel), and `start` is the first sample's time."""
    import matplotlib.pyplot as plt

    figure, times = plt.figure(figsize=(12, 7), layout="constrained"), start + data.times
    if data.gauge_length is None:
        _sensors(figure, data, fit, arrivals, times, event.positions)
    else:
        _fibre(figure, data, fit, arrivals, times)
    figure.suptitle(
        f"Event at {event.times:.3f} s, {event.positions[2]:.0f} m deep, coherence {event.coherence:.2f}"
    )
    return figure

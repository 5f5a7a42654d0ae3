"""The figures that a result is saved with."""

from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError
from .._types.findings import Findings
from .curves import plot_convergence, plot_radiation, plot_signatures
from .fields import DIVERGING, draw_grid, plot_events, plot_image, plot_model
from .seismicity import plot_magnitudes, plot_mechanisms, plot_station_terms

VIEWS = ("xy", "xz", "yz")
# A small panel has room for only so many steps between labels such as -20000 or 7104000.
TICK_STEPS = 3


def _acoustic(figure: Any, result: Findings) -> None:
    events = result.events
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2))
    views = ("xz",) if result.model.ndim == 2 else VIEWS
    for view, ax in zip(views, top.subplots(1, len(views), squeeze=False)[0]):
        plot_image(result, ax=ax, view=view)
        if len(views) > 1:
            ax.locator_params(axis="x", nbins=TICK_STEPS)
        if view != views[-1]:
            ax.child_axes[0].remove()
    top.suptitle(f"Source image over velocity. Events: {len(events)}, with 90% ellipses")
    pattern = events.tensors is not None and len(events) > 0
    panels = bottom.subplots(1, 2 + pattern)
    plot_signatures(result, ax=panels[0])
    plot_convergence(result.history, ax=panels[1])
    if pattern:
        strongest = int(events.snr.argmax())
        plot_radiation(events.tensors[strongest], ax=panels[2]).set_title(
            f"P radiation of event {strongest + 1}"
        )


def _elastic(figure: Any, result: Findings) -> None:
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 3))
    for view, ax in zip(VIEWS, top.subplots(1, 3)):
        plot_mechanisms(result, ax=ax, view=view).locator_params(axis="x", nbins=TICK_STEPS)
    top.suptitle(f"Events: {len(result.events)}, with 90% ellipses and mechanisms")
    overview, times = bottom.subplots(1, 2, width_ratios=(1, 2))
    overview.plot(*result.receivers[:, :2].T, "v", color="tab:green", markersize=5)
    plot_events(result.events, ax=overview, view="xy", color="firebrick", marker=".", markersize=3)
    overview.set_aspect("equal", "datalim")
    overview.locator_params(axis="x", nbins=TICK_STEPS)
    plot_magnitudes(result, ax=times)


def _summary(figure: Any, result: Findings) -> Any:
    figure.set_size_inches(11, 8)
    (_acoustic if result.events.magnitudes is None else _elastic)(figure, result)
    return figure


def _stations(figure: Any, result: Findings) -> Any:
    terms = ("p_delays", "gains") if result.events.magnitudes is None else ("p_delays", "s_delays", "gains")
    figure.set_size_inches(4.4 * len(terms), 3.8)
    for term, ax in zip(terms, figure.subplots(1, len(terms))):
        plot_station_terms(result, ax=ax, term=term).locator_params(axis="x", nbins=TICK_STEPS)
    return figure


def _update(figure: Any, result: Findings) -> Any:
    if result.profile is None:
        figure.set_size_inches(8, 9)
        panels, grid, limit = (
            figure.subplots(3, 1),
            result.model.grid,
            100 * np.abs(result.model_change).max() or 1,
        )
        plot_model(result.model, ax=panels[0])
        draw_grid(
            panels[1],
            100 * result.model_change,
            grid,
            "xz",
            None,
            "change (%)",
            cmap=DIVERGING,
            vmin=-limit,
            vmax=limit,
        )
        if result.model_constraint is None:
            plot_model(result.model, ax=panels[2], shear=result.model.vs is not None)
        else:
            label, style = "share of variance removed", {"cmap": "magma", "vmin": 0, "vmax": 1}
            draw_grid(panels[2], result.model_constraint, grid, "xz", None, label, **style)
        plot_events(result.events, ax=panels[2])
        return figure
    figure.set_size_inches(10, 5)
    panels, profile = figure.subplots(1, 3, sharey=True), result.profile
    bottom = max(
        result.model.origin[2] + result.model.grid.extent[2],
        1.1 * profile.depth[-1] * (len(profile.depth) < 50),
    )
    for name, speeds, change, known in zip(
        ("Vp", "Vs"), (profile.velocity, profile.vs), result.model_change, result.model_constraint
    ):
        for ax, values in zip(panels, (speeds, 100 * change, known)):
            (line,) = ax.plot(
                np.append(values, values[-1]),
                np.append(profile.depth, max(bottom, profile.depth[-1])),
                label=name,
            )
        panels[0].plot(
            np.append(speeds / (1 + change), speeds[-1] / (1 + change[-1])),
            line.get_ydata(),
            ":",
            color=line.get_color(),
            label=f"{name} at the start",
        )
    panels[0].set(xlabel="velocity (m/s)", ylabel="depth (m)", ylim=(bottom, profile.depth[0]))
    panels[1].set(xlabel="change (%)")
    panels[2].set(xlabel="share of variance removed", xlim=(-0.02, 1.02))
    panels[0].legend(fontsize=8)
    return figure


def _pyplot_figure() -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def plot_summary(result: Findings) -> Any:
    """Draw a result's summary as a pyplot figure, which a notebook shows."""
    return _summary(_pyplot_figure(), result)


def plot_update(result: Findings) -> Any:
    """A figure of the updated velocity, its change, and where the events constrain it."""
    if result.model_change is None:
        raise InputError("this result's velocity was not updated; locate with update_velocity=True.")
    return _update(_pyplot_figure(), result)


def save_figures(result: Findings, folder: Path) -> None:
    """Write the figures without pyplot, so that no window or backend is involved."""
    from matplotlib.figure import Figure

    for name, draw, needs in (
        ("summary", _summary, True),
        ("stations", _stations, result.station_terms),
        ("velocity", _update, result.model_change),
    ):
        if needs is not None:
            draw(Figure(layout="constrained"), result).savefig(folder / f"{name}.png", dpi=110)

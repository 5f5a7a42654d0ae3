"""A catalogue as an engineer looks at it: beach balls, magnitudes in time, and the stations' terms."""

from typing import Any

import numpy as np

from .._types.errors import InputError
from .._types.events import Events
from .._types.findings import Findings
from .._types.mechanism import UNKNOWN_MECHANISM, as_matrices, mechanism_sigmas
from .fields import DIVERGING, axes, plot_events, shown_axes

MOST_BALLS, PIXELS = 80, 48
# For each view, the directions (x east, y north, z down) of the page's right, its top, and into it.
PAGES = {
    "xy": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "xz": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "yz": [[0, 1, 0], [0, 0, -1], [-1, 0, 0]],
}


def _ball(tensor: np.ndarray, view: str) -> np.ndarray:
    """The far hemisphere, equal-area, as colours. Compression is dark."""
    right, up = np.meshgrid(np.linspace(-1, 1, PIXELS), np.linspace(1, -1, PIXELS))
    square = np.minimum(right**2 + up**2, 1)
    rays = (
        np.stack([right * np.sqrt(2 - square), up * np.sqrt(2 - square), 1 - square], axis=-1) @ PAGES[view]
    )
    dark = (np.einsum("...i,ij,...j", rays, as_matrices(tensor), rays) > 0) | (square > 0.88)
    return np.where(dark[..., None], [0.65, 0.1, 0.1, 1], 1.0) * np.stack(
        [*np.ones((3, PIXELS, PIXELS)), square < 1], axis=-1
    )


def _require_sizes(result: Findings) -> Events:
    if result.events.magnitudes is None:
        raise InputError(
            "this result has no magnitudes or mechanisms; they come from three components or a fibre."
        )
    return result.events


def plot_mechanisms(result: Findings, *, ax: Any = None, view: str = "xy") -> Any:
    """The events of an elastic run in the map or a section, with 90% ellipses, and beach balls for the
    largest whose mechanisms are known.

    A ball shows the far hemisphere: the lower one in the map.
    """
    from matplotlib.offsetbox import AnnotationBbox, OffsetImage

    ax, events, shown = axes(ax, figsize=(5.5, 5)), _require_sizes(result), shown_axes(view, 3)
    plot_events(events, ax=ax, view=view, color="0.45", marker=".", markersize=3)
    ax.plot(*result.receivers[:, shown].T, "v", color="tab:green", markersize=4, zorder=1)
    if len(events):
        sigmas = np.sqrt(np.diagonal(events.covariances, axis1=1, axis2=2))
        places = np.concatenate(
            [events.positions, events.positions if events.alternatives is None else events.alternatives]
        )
        half = 0.58 * np.ptp(places, axis=0).max() + 2.5 * np.median(sigmas, axis=0).max() + 10
        for limit, centre, axis in zip(
            (ax.set_xlim, ax.set_ylim), (places.min(axis=0) + places.max(axis=0))[shown] / 2, view
        ):
            limit(*(centre + np.array([half, -half]) * (1 if axis == "z" else -1)))
    if events.ambiguity is not None and events.ambiguity.any():
        ax.plot(
            *events.alternatives[events.ambiguity > 0][:, shown].T,
            "x",
            color="tab:blue",
            label="fits as well",
        )
        ax.legend(fontsize=8)
    known = events[mechanism_sigmas(events.tensors, events.tensor_covariances)[0] < UNKNOWN_MECHANISM]
    for event in known[np.argsort(known.magnitudes)[-MOST_BALLS:]]:
        zoom = np.interp(event.magnitudes, events.magnitudes.max() - np.array([2, 0]), [7, 17]) / PIXELS
        ax.add_artist(
            AnnotationBbox(
                OffsetImage(_ball(event.tensors, view), zoom=zoom), event.positions[shown], frameon=False
            )
        )
    ax.set(aspect="equal")
    return ax


def plot_magnitudes(result: Findings, *, ax: Any = None) -> Any:
    """Magnitude against time, with one standard deviation, coloured by coherence."""
    ax, events = axes(ax), _require_sizes(result)
    ax.errorbar(
        events.times, events.magnitudes, events.magnitude_sigmas, linestyle="none", color="0.6", zorder=1
    )
    dots = ax.scatter(events.times, events.magnitudes, c=events.coherence, vmin=0, vmax=1, s=22)
    ax.figure.colorbar(dots, ax=ax, label="coherence")
    name = "Mw" if result.settings.get("calibrated", True) else "magnitude, less the largest"
    ax.set(
        xlabel="time (s)" + (f" from {result.start:%Y-%m-%d %H:%M:%S} UTC" if result.start else ""),
        ylabel=name,
        xlim=(0, result.elapsed),
    )
    return ax


def plot_station_terms(result: Findings, *, ax: Any = None, term: str = "p_delays") -> Any:
    """One of "p_delays", "s_delays" and "gains", on the map or down a well. A cross marks a reversed
    channel.
    """
    terms, places = result.station_terms, result.station_places
    if terms is None or term not in ("p_delays", "s_delays", "gains"):
        raise InputError(
            'give a result whose station terms were solved for, and "p_delays", "s_delays" or "gains".'
        )
    ax, values = (
        axes(ax, figsize=(5, 4)),
        np.log2(terms.gains) if term == "gains" else 1e3 * getattr(terms, term),
    )
    spans = np.ptp(places, axis=0)
    shown = (
        [0, 1]
        if len(spans) == 3 and spans[:2].min() >= spans[2]
        else [int(spans[:-1].argmax()), len(spans) - 1]
    )
    limit = np.abs(values).max() or 1
    dots = ax.scatter(
        *places[:, shown].T,
        c=values,
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        s=70,
        edgecolors="0.4",
        linewidths=0.5,
    )
    ax.plot(*places[terms.flipped.any(axis=1)][:, shown].T, "kx", markersize=5)
    ax.figure.colorbar(
        dots,
        ax=ax,
        label={"p_delays": "P delay (ms)", "s_delays": "S delay (ms)", "gains": "log2 of gain"}[term],
    )
    down = shown[1] == len(spans) - 1
    ax.set(xlabel=f"{'xy'[shown[0]]} (m)", ylabel="depth (m)" if down else "y (m)")
    ax.yaxis.set_inverted(down)
    return ax

"""The summary figure."""

from pathlib import Path
from typing import Any

from .._types.findings import Findings
from .curves import plot_convergence, plot_radiation, plot_signatures
from .fields import plot_image

LAYOUT: dict[str, Any] = {"figsize": (11, 8), "layout": "constrained"}


def _fill(figure: Any, result: Findings) -> Any:
    events = result.events
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2))
    views = ("xz",) if result.model.ndim == 2 else ("xy", "xz", "yz")
    for view, ax in zip(views, top.subplots(1, len(views), squeeze=False)[0]):
        plot_image(result, ax=ax, view=view)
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
    return figure


def plot_summary(result: Findings) -> Any:
    """A pyplot figure, which a notebook shows."""
    import matplotlib.pyplot as plt

    return _fill(plt.figure(**LAYOUT), result)


def save_figures(result: Findings, folder: Path) -> None:
    """Write the figure without pyplot, so that no window or backend is involved."""
    from matplotlib.figure import Figure

    _fill(Figure(**LAYOUT), result).savefig(folder / "summary.png", dpi=110)

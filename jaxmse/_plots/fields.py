"""Pictures of things on a grid. In 3-D, `view` picks the map ("xy") or a section ("xz", "yz")."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._physics.operators.elements import ElementMesh
from .._types.errors import InputError, one_of
from .._types.events import ELLIPSE_90, Events
from .._types.findings import Findings
from .._types.grid import Grid
from .._types.image import SourceImage
from .._types.iterate import Iterate
from .._types.model import VelocityModel, stored
from .._types.pytree import Array
from .._types.recording import Recording

VIEWS = ("xz", "yz", "xy")
# Perceptually uniform, and light in the middle, for fields of either sign.
MOST_ELLIPSES = 300
DIVERGING = "coolwarm"


def axes(ax: Any, **options: Any) -> Any:
    """The given axes, or new ones. Matplotlib is imported only now, as it is slow to load."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", **{"figsize": (7, 3.8), **options})[1]


def shown_axes(view: str, ndim: int) -> list[int]:
    """The two coordinates of a point that a view shows."""
    names = "xyz" if ndim == 3 else "xz"
    return [names.index(name) for name in one_of(view, VIEWS if ndim == 3 else VIEWS[:1], "view")]


def _label(ax: Any, view: str) -> None:
    ax.set(xlabel=f"{view[0]} (m)", ylabel="depth (m)" if view[1] == "z" else "y (m)")
    ax.yaxis.set_inverted(view[1] == "z")
    ax.ticklabel_format(useOffset=False, style="plain")


def _colorbar(ax: Any, image: Any, label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)


def draw_grid(
    ax: Any, values: Array, grid: Grid, view: str, through: Any, label: str | None, **style: Any
) -> Any:
    """Draw a slice through a point or the middle, or with `through="max"` the largest values."""
    shown, values = shown_axes(view, grid.ndim), np.asarray(values)
    if grid.ndim == 3:
        hidden = 3 - sum(shown)
        if isinstance(through, str):
            values = values.max(axis=2 - hidden)
        else:
            nodes = grid.axis(2 - hidden)
            index = len(nodes) // 2 if through is None else np.abs(nodes - through[hidden]).argmin()
            values = np.moveaxis(values, 2 - hidden, 0)[index]
    low = np.array(grid.origin) - grid.spacing / 2
    high = low + grid.extent + grid.spacing
    image = ax.imshow(
        values, origin="lower", extent=[end[index] for index in shown for end in (low, high)], **style
    )
    if label:
        _colorbar(ax, image, label)
    _label(ax, view)
    return ax


def plot_model(
    model: VelocityModel | Iterate,
    *,
    ax: Any = None,
    view: str = "xz",
    through: Sequence[float] | None = None,
    cmap: str = "viridis",
    shear: bool = False,
) -> Any:
    """The velocity of a model or of a state of Algorithm 1, or with `shear` that of S waves.

    In 3-D the slice passes `through` a point, or through the middle.
    """
    if shear and model.vs is None:
        raise InputError("this model has no Vs; leave shear out.")
    speed = np.asarray(model.vs if shear else model.velocity)
    values = stored(speed)
    return draw_grid(
        axes(ax),
        speed,
        model.grid,
        view,
        through,
        "S velocity (m/s)" if shear else "velocity (m/s)",
        cmap=cmap,
        vmin=values.min(),
        vmax=values.max(),
    )


def plot_wavefield(
    wavefield: Array,
    operator: Any,
    *,
    ax: Any = None,
    view: str = "xz",
    through: Sequence[float] | None = None,
    limit: float | None = None,
    frequency: float | None = None,
    window: int = 0,
    component: int = -1,
) -> Any:
    """The real part of a field on an operator's mesh, without its absorbing layers, clipped at `limit`.

    They may also be a state of Algorithm 1 and its system. The field is then that of one `window`, at the
    nearest `frequency` in Hz, or the middle one. Of several components, the last is drawn by default.
    """
    if isinstance(wavefield, Iterate):
        system, listed = operator, np.asarray(operator.frequencies)
        row = len(listed) // 2 if frequency is None else int(np.abs(listed - frequency).argmin())
        operator = system.operator(row)
        wavefield = [one for part in system.by_band(wavefield.wavefields) for one in part[..., window]][row]
    mesh, values = operator.mesh, np.real(np.asarray(wavefield))
    values = values[..., component] if values.ndim > mesh.ndim else values
    origin = np.add(mesh.origin, [mesh.spacing * before for before, _ in mesh.layers[::-1]])
    shape = tuple(size - sum(layers) for size, layers in zip(mesh.shape, mesh.layers))
    grid = Grid(shape, mesh.spacing, tuple(origin))
    if isinstance(mesh, ElementMesh):
        values = mesh.interpolated(values, grid)
    else:
        values = values[mesh.interior() > 0].reshape(shape)
    limit = limit or float(np.quantile(np.abs(values), 0.995))
    style = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    return draw_grid(axes(ax), values, grid, view, through, "wavefield (data units)", **style)


def plot_gather(recording: Recording, *, ax: Any = None, limit: float | None = None) -> Any:
    """Traces side by side, with time running down, clipped at `limit`."""
    ax = axes(ax)
    traces = np.asarray(recording.traces[:, :: -(-recording.traces.shape[1] // 20_000)])
    limit = limit or float(np.quantile(np.abs(traces), 0.998))
    image = ax.imshow(
        traces.T,
        aspect="auto",
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        extent=(0.5, len(traces) + 0.5, recording.duration, 0),
    )
    _colorbar(ax, image, f"{recording.component} (data units)")
    ax.set(xlabel="receiver", ylabel="time (s)")
    return ax


def plot_events(events: Events | Iterate, *, ax: Any = None, view: str = "xz", **style: Any) -> Any:
    """Events as crosses, with 90% ellipses where they have covariances. `style` goes to `Axes.plot`.

    Of a large catalogue, only the smallest 300 ellipses are drawn.
    """
    from matplotlib.patches import Ellipse

    if isinstance(events, Iterate):
        events = Events(np.add(events.positions, events.grid.origin), np.zeros(len(events.positions)))
    ax, shown = axes(ax), shown_axes(view, events.positions.shape[1])
    (line,) = ax.plot(
        *events.positions[:, shown].T,
        **{"linestyle": "none", "marker": "+", "markersize": 5, "color": "cyan", **style},
    )
    surest: Any = (
        [] if events.covariances is None else np.argsort(np.trace(events.covariances, axis1=1, axis2=2))
    )
    for event in (events[row] for row in surest[:MOST_ELLIPSES]):
        variances, directions = np.linalg.eigh(event.covariances[np.ix_(shown, shown)])
        height, width = 2 * np.sqrt(ELLIPSE_90 * np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
        ax.add_artist(
            Ellipse(
                tuple(event.positions[shown]),
                width,
                height,
                angle=angle,
                fill=False,
                color=line.get_color(),
                linewidth=0.8,
            )
        )
    _label(ax, view)
    return ax


def _scatter(image: SourceImage, unshrunk: bool) -> tuple[np.ndarray, Grid]:
    """An image on the grid that its points span. Of several windows it is the brightest."""
    points = np.asarray(image.points, float).reshape(-1, image.points.shape[-1])
    low = points.min(axis=0)
    spacing = float(min(np.diff(np.unique(column)).min(initial=np.inf) for column in points.T))
    index = np.round((points - low) / spacing).astype(int).T[::-1]
    values = np.zeros(index.max(axis=1) + 1)
    np.maximum.at(values, tuple(index), np.ravel(image.unshrunk_values if unshrunk else image.values))
    return values / (values.max() or 1), Grid(values.shape, spacing, tuple(low))


def plot_image(
    source: Findings | SourceImage | Iterate, *, ax: Any = None, view: str = "xz", unshrunk: bool = False
) -> Any:
    """A source image. A result's is drawn over its velocity, with its receivers and events.

    That of a state of Algorithm 1 has its events.

    For an inner loop's image, `unshrunk` shows it before the last prox. In 3-D the brightest value along the
    line of sight is drawn.
    """
    if isinstance(source, Iterate):
        if source.image is None or source.line == 2:
            raise InputError("the state has no image; call focus first. Shots never have one.")
        return plot_events(
            source, ax=plot_image(source.image, ax=ax, view=view, unshrunk=unshrunk), view=view
        )
    ax = axes(ax)
    if isinstance(source, SourceImage):
        return draw_grid(
            ax,
            *_scatter(source, unshrunk),
            view,
            "max",
            "source image (peak 1)",
            cmap="magma",
            vmin=0,
            vmax=1,
        )
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    events = source.events
    plot_model(
        source.model,
        ax=ax,
        view=view,
        through=events.positions[events.snr.argmax()].tolist() if len(events) else None,
        cmap="gray",
    )
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    colours = colormaps["plasma"](np.linspace(0, 1, 256))
    colours[:, 3] = np.clip(np.linspace(-0.1, 6, 256), 0, 1)
    draw_grid(
        ax, source.image, source.image_grid, view, "max", None, cmap=ListedColormap(colours), vmin=0, vmax=1
    )
    ax.plot(
        *source.receivers[:, shown_axes(view, source.model.ndim)].T,
        "v",
        color="tab:green",
        markersize=4,
    )
    plot_events(events, ax=ax, view=view)
    ax.set(**limits)
    return ax

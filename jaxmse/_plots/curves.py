"""Signatures, convergence, radiation patterns and the Taylor test."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types.errors import InputError
from .._types.events import TERMS
from .._types.findings import Findings, Record
from .._types.iterate import Iterate
from .._types.pytree import Array
from .fields import axes

MOST_SIGNATURES = 12


def _spectra(state: Iterate, ax: Any) -> Any:
    sizes = np.abs(state.signatures)
    for row in np.sort(np.argsort(-sizes.max(axis=0))[:MOST_SIGNATURES]):
        ax.plot(state.frequencies, sizes[:, row], ".-", linewidth=1, label=str(row + 1))
    ax.set(xlabel="frequency (Hz)", ylabel="amplitude", title="signatures" if sizes.size else "no signatures")
    if sizes.size:
        ax.legend(title="event", fontsize=8)
    return ax


def plot_signatures(result: Findings | Iterate, *, ax: Any = None) -> Any:
    """Signatures about their origin times, on one amplitude scale. Of many, the strongest twelve.

    A state of Algorithm 1 has no origin times, and gives its amplitude spectra.
    """
    ax = axes(ax)
    if isinstance(result, Iterate):
        return _spectra(result, ax)
    chosen = np.sort(np.argsort(-np.abs(result.events.amplitudes))[:MOST_SIGNATURES])
    width, largest = result.pulses.shape[1], np.abs(result.pulses).max(initial=0)
    for row, index in enumerate(chosen):
        ax.plot(
            (np.arange(width) - width // 2) * result.dt,
            row - 0.8 * result.pulses[index] / largest,
            linewidth=1,
        )
    ax.set_yticks(
        range(len(chosen)), [f"{index + 1}: {result.events.times[index]:.3f} s" for index in chosen]
    )
    ax.yaxis.set_inverted(True)
    ax.set(
        xlabel="time from origin (s)",
        title=f"signatures (peak {largest:.3g})" if len(chosen) else "no signatures",
    )
    return ax


def plot_convergence(history: Sequence[Record | Iterate], *, ax: Any = None) -> Any:
    """The misfit after each search, marked with the number of events. Colour changes with the model.

    The history may be the states that `admm.iterate` gives.
    """
    records = [
        Record(number, int(one.count), float(one.misfit), 0.0) if isinstance(one, Iterate) else one
        for number, one in enumerate(history, 1)
    ]
    ax, misfits = axes(ax), [1.0, *(record.misfit for record in records)]
    ax.plot(misfits, color="0.7")
    ax.scatter(
        range(1, len(misfits)),
        misfits[1:],
        c=[record.iteration for record in records],
        cmap="viridis",
        zorder=2,
    )
    for search, record in enumerate(records, 1):
        ax.annotate(
            str(record.events),
            (search, record.misfit),
            xytext=(0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(
        xlabel="search",
        ylabel="share of energy left",
        ylim=(0, 1.1),
        title="convergence (numbers count events)",
    )
    return ax


def plot_radiation(tensor: Array, *, ax: Any = None) -> Any:
    """The P pattern n'Mn of a tensor: lobes in 2-D, and the upper hemisphere, equal-area, in 3-D.

    Red is positive. These are the directions that reach a surface array.
    """
    ndim = {3: 2, 6: 3}.get(np.size(tensor))
    if ndim is None:
        raise InputError('give one event\'s three or six tensor terms, from locate(..., source="tensor").')
    ax, angles = axes(ax, figsize=(3.5, 3.5)), np.linspace(0, 2 * np.pi, 181)
    radii = np.linspace(0, 1, 40)[:, None]
    takeoff = 2 * np.arcsin(radii / np.sqrt(2))
    unit = {"x": np.cos(angles), "z": np.sin(angles)}
    if ndim == 3:
        unit = {
            "x": np.sin(takeoff) * np.cos(angles),
            "y": np.sin(takeoff) * np.sin(angles),
            "z": -np.cos(takeoff),
        }
    pattern = sum(
        value * unit[a] * unit[b] * (1 + (a != b))
        for value, (a, b) in zip(np.ravel(tensor), map(tuple, TERMS[ndim]))
    )
    pattern = pattern / np.abs(pattern).max()
    if ndim == 3:
        ax.contourf(
            radii * np.cos(angles), radii * np.sin(angles), pattern, np.linspace(-1, 1, 22), cmap="coolwarm"
        )
    else:
        for sign, colour in (1, "firebrick"), (-1, "royalblue"):
            ax.fill(*np.maximum(sign * pattern, 0) * np.array([unit["x"], unit["z"]]), color=colour)
    ax.plot(np.cos(angles), np.sin(angles), color="0.3", linewidth=0.8)
    ax.set(aspect="equal", xticks=[], yticks=[], xlabel="x", ylabel="y" if ndim == 3 else "depth")
    ax.yaxis.set_inverted(ndim == 2)
    return ax


def plot_taylor(check: Any, *, ax: Any = None) -> Any:
    """Taylor remainders with and without the gradient."""
    ax = axes(ax, figsize=(5, 3.8))
    ax.loglog(check.steps, check.without_gradient, "s-", label="without the gradient")
    ax.loglog(check.steps, check.with_gradient, "o-", label=f"with it: slope {check.slope:.2f}")
    ax.loglog(
        check.steps, check.with_gradient[0] * (check.steps / check.steps[0]) ** 2, "k:", label="slope 2"
    )
    ax.set(xlabel="step", ylabel="remainder")
    ax.legend()
    return ax

"""A model and an array, prepared once for any number of recordings."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from .._solvers.threads import one_blas_thread
from .._types.errors import InputError, checked_band
from .._types.grid import Grid
from .._types.model import VelocityModel
from .._types.recording import Recording
from .gridded import GriddedGreen
from .layered import LayeredGreen
from .setup import Progress, Setup, silent
from .tabulate import Layout, tabulate

# Random data vectors for each frequency, from which illumination is estimated.
PROBES = 5
# Radiation that the array sees this much more weakly than a node's strongest is not boosted further.
TERM_FLOOR = 1e-3
# Receivers within this many metres of a prepared one are that one.
SAME_PLACE = 0.01


class Green(Protocol):
    """G, from a source's spectrum to the receivers'. Positions are measured from the model's first node."""

    search: Grid
    table: np.ndarray

    @property
    def layout(self) -> Layout:
        """The solves that fill the table."""

    def backproject(self, index: int, data: np.ndarray) -> np.ndarray:
        """G^H data at one frequency, as (search node, term)."""

    def columns(self, index: int, nodes: np.ndarray) -> np.ndarray:
        """G at one frequency and some search nodes, as (node, term, receiver)."""

    def responses(self, positions: np.ndarray) -> np.ndarray:
        """G between nodes, for positions close to one another, as (position, frequency, receiver, term)."""


def empty_green(setup: Setup, search: Grid | None = None) -> Green:
    """The kind of table that suits a set-up, not yet filled."""
    return (LayeredGreen if setup.layered else GriddedGreen)(setup, search)


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Green functions for one model, array and band. Make it with `prepare`, and pass it to `locate`."""

    setup: Setup
    green: Green
    # The root-mean-square column of G at each frequency, and for each search node the (term, term) matrix
    # that makes its columns orthonormal. Without that, peaks gather next to the receivers.
    gains: np.ndarray
    compensation: np.ndarray
    residual: float

    @property
    def model(self) -> VelocityModel:
        return self.setup.model

    @property
    def frequencies(self) -> np.ndarray:
        return self.setup.frequencies

    def with_model(self, model: VelocityModel, progress: Progress = silent) -> "Survey":
        """The survey prepared again for an updated velocity, on the same meshes."""
        return build_survey(dataclasses.replace(self.setup, model=model), progress, self.green.search)

    def rows(self, recording: Recording) -> np.ndarray:
        """For each of a recording's receivers, its place among the survey's. Raises if one has none."""
        setup = self.setup
        checked_band(setup.band, recording.dt)
        if recording.component != setup.component or recording.receivers.shape[1] != setup.model.ndim:
            raise InputError(
                f"the survey was prepared for {setup.component} receivers in {setup.model.ndim}-D, which "
                "these are not; prepare it again."
            )
        rows, free = [], np.ones(len(setup.receivers), dtype=bool)
        for name, receiver in zip(recording.names, recording.receivers):
            same = free & (np.abs(setup.receivers - receiver).max(axis=1) < SAME_PLACE)
            if not same.any():
                raise InputError(
                    f"receiver {name} at {receiver.round(2).tolist()} m is not among those that were "
                    "prepared; prepare the survey again."
                )
            rows.append(same.argmax())
            free[rows[-1]] = False
        return np.array(rows)

    def align(self, recording: Recording) -> Recording:
        """A recording with the survey's receivers, in their order. Those that it lacks are silent."""
        rows, count = self.rows(recording), len(self.setup.receivers)
        if np.array_equal(rows, np.arange(count)):
            return recording
        traces, heights, names = (
            np.zeros((count, recording.traces.shape[1])),
            np.zeros(count),
            np.full(count, "absent", dtype=object),
        )
        traces[rows], heights[rows], names[rows] = recording.traces, recording.heights, recording.names
        return dataclasses.replace(
            recording, traces=traces, receivers=self.setup.receivers, heights=heights, names=tuple(names)
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one file, which `load_survey` opens."""
        from .._files.survey import save_survey

        save_survey(self, Path(path), overwrite)

    def __repr__(self) -> str:
        setup = self.setup
        return (
            f"Survey({len(setup.receivers)} {setup.component} receivers, {len(self.frequencies)} "
            f"frequencies in {setup.band[0]:g}-{setup.band[1]:g} Hz, {self.green.search.shape} search "
            f"nodes, {setup.source} sources)"
        )


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """The floored inverse square root of a batch of real symmetric matrices."""
    values, vectors = np.linalg.eigh(gram)
    floor = np.maximum(TERM_FLOOR * values[..., -1:], 1e-12 * values.max())
    return (vectors / np.sqrt(np.maximum(values, floor))[..., None, :]) @ vectors.swapaxes(-1, -2)


@one_blas_thread()
def build_survey(setup: Setup, progress: Progress = silent, search: Grid | None = None) -> Survey:
    """Solve for the Green functions, and measure how well they illuminate each node."""
    green = empty_green(setup, search)
    green.table, residual = tabulate(setup, green.layout, progress)
    random = np.random.default_rng(0)
    gains, gram = [], np.zeros((green.search.size, len(setup.terms), len(setup.terms)), np.float32)
    for index in range(len(setup.frequencies)):
        phases = np.exp(2j * np.pi * random.random((PROBES, len(setup.receivers))))
        images = np.stack([green.backproject(index, probe) for probe in phases], axis=-1)
        gains.append(np.sqrt(np.mean(np.abs(images) ** 2, dtype=float)))
        parts = (images / float(gains[-1])).view(images.real.dtype)
        gram += np.einsum("nap,nbp->nab", parts, parts)
    return Survey(setup, green, np.array(gains), inverse_root(gram / (PROBES * len(gains))), residual)

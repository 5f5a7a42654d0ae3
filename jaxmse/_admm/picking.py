"""Line 9 as a step of the state: Phi from the image's peaks. Their number changes, so JAX cannot trace it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types.errors import InputError
from .._types.image import SourceImage
from .._types.pytree import Array, real_type
from .choices import Choices
from .counting import Peaks, Standards, chance_gain, counted
from .green import green_in
from .pulses import Pulses
from .state import Iterate
from .system import System
from .window import table_gains, window_of

# A window has room for so many events, or for as many as it has peaks.
SLOTS = 16
# The search for sources begins with none, and again with this many of the brightest peaks. One by one, the
# first source goes where the waves of two neighbours happen to add up.
SEEDS = 2
# Free signatures are damped by this share of their own power.
CROSSTALK = 0.1


class Sources(NamedTuple):
    """Rows of `positions`, `signatures` (row, frequency) and `windows`."""

    positions: np.ndarray
    signatures: np.ndarray
    windows: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.linalg.norm(self.signatures, axis=1)

    def chosen(self, rows: np.ndarray) -> "Sources":
        return Sources(*(column[rows] for column in self))


def image_of(system: System, image: SourceImage, number: int) -> SourceImage:
    """One window's image, with its points in double precision."""
    image = jax.tree.map(lambda rows: rows[number], image) if system.is_cut else image
    return replace(image, points=system.lattice.points(image.nodes) + system.grid.origin)


def _in_slots(positions: np.ndarray) -> Peaks:
    slots = max(SLOTS, 2 ** (len(positions) - 1).bit_length())
    padded = np.pad(positions, ((0, slots - len(positions)), (0, 0)))
    return Peaks(padded.astype(real_type()), np.arange(slots) < len(positions))


@jax.jit
def _count(
    system: System,
    table: Array,
    gains: Array,
    number: Array,
    peaks: Peaks,
    seeds: Array,
    standards: Standards,
) -> tuple[Pulses, Array, Array]:
    window = window_of(system, table, gains, number)
    found, score = counted(window, peaks, seeds, standards)
    return found.pulses, found.signatures * window.units, score


def _slid(system: System, table: Array, gains: Array, number: int, peaks: Peaks, choices: Choices) -> Sources:
    """The sources that one window needs, the strongest first."""
    standards = Standards(chance_gain(system), float(choices.least_signature))
    answers = [_count(system, table, gains, number, peaks, 0, standards)]
    if answers[0][0].active.sum() > 1:
        answers.append(_count(system, table, gains, number, peaks, SEEDS, standards))
    pulses, signatures, _ = jax.device_get(min(answers, key=lambda answer: answer[2]))
    slots = Sources(pulses.positions, signatures.astype(complex), np.full(len(signatures), number))
    sources = slots.chosen(pulses.active)
    return sources.chosen(np.argsort(-sources.sizes))


def _centre(image: SourceImage, peak: np.ndarray, reach: float) -> np.ndarray:
    """A source between nodes lights those around it, and their centroid finds it."""
    weights = np.asarray(image.values, float) * (np.abs(image.points - peak).max(axis=1) < reach)
    return weights @ image.points / weights.sum() if weights.any() else peak


@jax.jit
def _free_signatures(system: System, table: Array, gains: Array, number: Array, peaks: Peaks) -> Array:
    """By least squares at each frequency, damped so that close peaks do not share large ones that cancel."""
    window = window_of(system, table, gains, number)

    def fitted(frequency: tuple[Array, Array]) -> Array:
        responses, data = frequency
        gram = responses.conj() @ responses.T
        damped = gram + jnp.diag(CROSSTALK * gram.diagonal() + ~peaks.filled + 1e-20)
        return jnp.linalg.solve(damped, responses.conj() @ data)

    return jax.lax.map(fitted, (window.responses(*peaks)[:, 0].swapaxes(0, 1), window.data)).T * window.units


def _where_they_stand(system: System, table: Array, gains: Array, number: int, peaks: Peaks) -> Sources:
    """A source at every peak of one window."""
    signatures = np.asarray(_free_signatures(system, table, gains, number, peaks), complex)
    return Sources(peaks.positions, signatures, np.full(len(signatures), number)).chosen(peaks.filled)


def _stand_out(system: System, sources: Sources, least_signature: float) -> np.ndarray:
    """Which sources are not faint beside those of their own window, or of the one just before.

    A window may hold the late waves of the one before it.
    """
    begins, ends = (np.zeros(1), np.ones(1)) if system.spans is None else np.asarray(system.spans).T
    own, others = sources.windows[:, None], sources.windows
    beside = (own == others) | ((own == others + 1) & (begins[own] == ends[others]))
    return sources.sizes >= least_signature * (beside * sources.sizes).max(axis=1, initial=0)


def pick(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 9: the monopoles that the image's peaks lead to, the strongest of each window first.

    With `slide`, they move off the lattice in place and origin time, with short signatures, and stay only if
    the data need them. Without it, each peak is a source where it stands. Either way the faint ones go.
    Positions count from the model's first node.
    """
    if state.image is None:
        raise InputError("the state has no image to pick from; call focus first.")
    green = green_in(system, state.green, state.model)
    gains, found = table_gains(system, green.table), []
    for number in range(system.window_count):
        image = image_of(system, state.image, number)
        places = np.reshape(choices.peak_finder(image, system.wavelength), (-1, system.mesh.ndim))
        centres = np.reshape([_centre(image, place, system.wavelength / 2) for place in places], places.shape)
        inputs = system, green.table, gains, number, _in_slots(centres - system.grid.origin)
        found.append(_slid(*inputs, choices) if choices.slide else _where_they_stand(*inputs))
    sources = Sources(*map(np.concatenate, zip(*found)))
    sources = sources.chosen(_stand_out(system, sources, choices.least_signature))
    return replace(
        state,
        positions=sources.positions.astype(float),
        tensors=np.ones((len(sources.windows), 1)),
        signatures=sources.signatures.T,
        windows=sources.windows if system.is_cut else None,
        responses=None,
        green=green,
    )

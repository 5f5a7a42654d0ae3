"""Line 9 as a step of the state: Phi from the image's peaks."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import jit
from .._solvers.dense import inverse
from .._types.errors import InputError
from .._types.iterate import EVENT_AXES, Iterate, Slots, resized, slots_for
from .._types.pytree import Array, is_traced, real_type
from .choices import Choices
from .counting import Peaks, Standards, chance_gain, counted, matches
from .green import green_in
from .oracle import peaks_of
from .pulses import Pulses, blank, either, fit, following
from .system import System
from .window import Window, table_gains, window_of

# The search for sources begins with none, and again with this many of the brightest peaks. One by one, the
# first source goes where the waves of two neighbours happen to add up.
SEEDS = 2
# Free signatures are damped by this share of their own power.
CROSSTALK = 0.1


class Sources(NamedTuple):
    """One window's slots: `positions`, `tensors`, `signatures` (slot, frequency), and which are `active`."""

    positions: Array
    tensors: Array
    signatures: Array
    active: Array


def _slid(window: Window, peaks: Peaks, standards: Standards) -> Sources:
    """The sources that one window needs, the strongest first."""
    # The search has no derivative. Its answer has one, as a least misfit.
    held = jax.lax.stop_gradient((window, peaks, standards))

    def searched(seeds: Array) -> tuple[Pulses, Array]:
        found, score = counted(held[0], held[1], seeds, held[2])
        return found.pulses, score

    def attempt(best: tuple[Pulses, Array], seeds: Array) -> tuple[tuple[Pulses, Array], None]:
        answer = jax.lax.cond((seeds == 0) | (best[0].active.sum() > 1), searched, lambda _: best, seeds)
        return either((seeds == 0) | (answer[1] < best[1]), answer, best), None

    (pulses, _), _ = jax.lax.scan(attempt, blank(searched, 0), np.array([0, SEEDS]))
    found = fit(window, following(window, pulses))
    sources = Sources(found.pulses.positions, found.pulses.tensors, found.signatures, pulses.active)
    order = jnp.argsort(-jnp.linalg.norm(jax.lax.stop_gradient(sources.signatures * window.units), axis=1))
    return jax.tree.map(lambda rows: rows[order], sources)


def _where_they_stand(window: Window, peaks: Peaks) -> Sources:
    """A source at every peak of one window, with a signature that is free at each frequency.

    The fit is damped, so that close peaks do not share large signatures that cancel.
    """
    by_term = window.responses(*peaks)[:, 0]
    tensors = matches(window, window.data, by_term).tensors

    def fitted(frequency: tuple[Array, Array]) -> Array:
        responses, data = frequency
        gram = responses.conj() @ responses.T
        damped = gram + jnp.diag(CROSSTALK * gram.diagonal() + ~peaks.filled + 1e-20)
        return inverse(damped) @ (responses.conj() @ data)

    signatures = jax.lax.map(fitted, (jnp.einsum("pt,ptfr->fpr", tensors, by_term), window.data)).T
    return Sources(peaks.positions, tensors, signatures, peaks.filled)


def _stand_out(system: System, sources: Sources, least_signature: Array) -> Array:
    """Which sources (window, slot) are not faint beside those of their window, or of the one just before.

    A window may hold the late waves of the one before it.
    """
    magnitudes = jnp.abs(jax.lax.stop_gradient(sources.signatures)) * sources.active[..., None]
    sizes = jnp.linalg.norm(magnitudes / (magnitudes.max() + 1e-36), axis=-1)
    largest = sizes.max(axis=1)
    if system.spans is not None:
        adjoins = system.spans[1:, 0] == system.spans[:-1, 1]
        largest = largest.at[1:].max(largest[:-1] * adjoins)
    return sources.active & (sizes >= least_signature * largest[:, None])


@partial(jit, static_argnames="slide")
def _picked(
    system: System, table: Array, peaks: Peaks, least_signature: Array, slide: bool
) -> tuple[Slots, Array]:
    """Every window's sources in one list, and their count. Nothing has yet been heard of them."""
    gains, standards = table_gains(system, table), Standards(chance_gain(system), least_signature)

    def one(numbered: tuple[Array, Peaks]) -> Sources:
        window, own = window_of(system, table, gains, numbered[0]), numbered[1]
        found = _slid(window, own, standards) if slide else _where_they_stand(window, own)
        return found._replace(signatures=found.signatures * window.units)

    sources = jax.lax.map(one, (jnp.arange(system.window_count), peaks))
    kept = _stand_out(system, sources, least_signature).ravel()
    order = jnp.argsort(~kept, stable=True)
    positions, tensors, signatures = (
        jnp.where(kept[:, None], rows.reshape(len(kept), -1), 0)[order] for rows in sources[:3]
    )
    windows = (order // sources.active.shape[1] * kept[order]).astype(np.int32)
    responses = jnp.zeros((*system.weights.shape, 0), signatures.dtype)
    return Slots(positions, tensors, windows, signatures.T, responses), kept.sum(dtype=np.int32)


def pick(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 9: the sources that the image's peaks lead to, the strongest of each window first.

    With `slide`, they move off the lattice in place and origin time, with short signatures, and stay only if
    the data need them. Without it, each peak is a source where it stands. Either way the faint ones go.
    Positions count from the model's first node. Shots stay as they are.

    The state gets more slots if the events need them. Under `jit` it cannot: the last events are then left
    out, and `converged` is false.
    """
    if system.shots is not None:
        return state
    in_turn = state.image is not None and (state.line > 2) | (state.image.values != 0).any()
    if state.image is None or (not is_traced(in_turn) and not in_turn):
        raise InputError("the state has no image to pick from; call focus first.")
    green = green_in(system, state.green, state.model)
    peaks = peaks_of(system, state.image, choices.peak_finder)
    least_signature = jnp.asarray(choices.least_signature, real_type())
    found, count = _picked(system, green.table, peaks, least_signature, choices.slide)
    size = state.slot_count if is_traced(count) else slots_for(int(count), state.slot_count)
    return state.after(
        9,
        **{name: resized(values, size, axis) for (name, axis), values in zip(EVENT_AXES.items(), found)},
        count=jnp.minimum(count, size),
        slot_count=size,
        green=green,
        converged=state.converged & in_turn & (count <= size),
    )

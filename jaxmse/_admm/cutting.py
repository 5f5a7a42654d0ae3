"""From traces to the data of Algorithm 1: one spectrum for each window and receiver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._signal.bursts import array_power, noise_density, quiet_cuts, spectra
from .._types.pytree import Array, MaybeNone, concrete

# Power is averaged, and windows fade into one another, over this share of a signature's span.
BLUR = 0.2


class Windows(NamedTuple):
    """The `data`, `noise` and `spans` of a `System`."""

    data: Array
    noise: Array | MaybeNone = None
    spans: Array | MaybeNone = None


def event_length(setup: Any) -> float:
    """The seconds that an event's waves take to reach every receiver and die down."""
    return setup.traveltime + setup.period / 2


def _windows(setup: Any, traces: Array, dt: float, cut: bool, frequencies: Array) -> Windows:
    blur, cuts = BLUR * setup.span, [0, traces.shape[1]]
    frequencies = setup.frequencies if frequencies is None else frequencies
    if cut:
        power = array_power(np.asarray(concrete(traces), float), dt, setup.band, blur)
        cuts = quiet_cuts(power, round(event_length(setup) / dt))
    return Windows(
        spectra(traces, dt, frequencies, cuts, max(round(blur / dt), 1)),
        (noise_density(traces, dt, frequencies, setup.period / 2)[:, None] * dt * np.diff(cuts) + 1e-36)
        ** 0.5,
        dt * np.column_stack([cuts[:-1], cuts[1:]]),
    )


def whole(setup: Any, traces: Array, dt: float, frequencies: Array | MaybeNone = None) -> Windows:
    """A record as the paper takes it: folded into one period of its frequencies, with no axis of windows."""
    data, noise, _ = _windows(setup, traces, dt, False, frequencies)
    return Windows(data[..., 0], noise[..., 0], None)


def in_windows(
    setup: Any,
    records: Sequence[tuple[Array, float]],
    cut: bool = True,
    frequencies: Array | MaybeNone = None,
) -> Windows:
    """Records, each as its traces and dt, as windows. With `cut`, each is cut at its quiet moments."""
    data, noise, spans = zip(*(_windows(setup, traces, dt, cut, frequencies) for traces, dt in records))
    join = np.concatenate if all(isinstance(part, np.ndarray) for part in data) else jnp.concatenate
    return Windows(join(data, axis=-1), join(noise, axis=-1), np.concatenate(spans))

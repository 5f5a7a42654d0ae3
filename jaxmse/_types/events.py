"""A catalogue of events."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .pytree import Array, assign, is_traced, pytree

# Tensor terms in the order in which they are stored, by number of dimensions.
TERMS = {2: ("xx", "zz", "xz"), 3: ("xx", "yy", "zz", "xy", "xz", "yz")}


@pytree
class Events:
    """Events as arrays, a row each. `len`, indexing and iteration work as for an array.

    positions: (x, z) or (x, y, z) in m.
    times: peak of the signature's envelope, in s from the recording's first sample.
    amplitudes: the envelope's peak, with the sign of the signature there. Ones by default.
    tensors: None for monopoles; else the terms (xx, zz, xz) or (xx, yy, zz, xy, xz, yz) of M in the
        source w(t) M_ij d_i d_j delta(x - position). Located tensors have unit Frobenius norm.
    covariances: of the position, in square metres.
    tensor_covariances: of the tensor's terms.
    coherence: the share of the signal around its arrivals that the event explains, from 0 to 1.
    snr: the energy that it explains, over the noise energy in one independent sample.

    >>> events = Events([[300.0, 200.0], [500.0, 250.0]], [0.2, 0.5])
    >>> len(events), events[1].positions.tolist()
    (2, [500.0, 250.0])
    """

    positions: Array
    times: Array
    amplitudes: Array = None
    _: KW_ONLY
    tensors: Array = None
    covariances: Array = None
    tensor_covariances: Array = None
    coherence: Array = None
    snr: Array = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None:
                assign(self, **{name: jnp.asarray(value) if is_traced(value) else np.asarray(value, float)})
        if self.positions.ndim != 2 or self.positions.shape[1] not in TERMS:
            raise InputError(
                f"positions have shape {self.positions.shape}; give rows of (x, z) or (x, y, z)."
            )
        count, ndim = self.positions.shape
        if self.amplitudes is None:
            assign(self, amplitudes=np.ones(count))
        for name, shape in (
            ("times", (count,)),
            ("amplitudes", (count,)),
            ("tensors", (count, len(TERMS[ndim]))),
        ):
            value = getattr(self, name)
            if value is not None and (
                value.shape != shape or not (is_traced(value) or np.isfinite(value).all())
            ):
                raise InputError(f"{name} (shape {value.shape}) must be finite, with shape {shape}.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> "Events":
        return jax.tree.map(lambda column: column[index], self)

    def __iter__(self) -> Any:
        return (self[row] for row in range(len(self)))

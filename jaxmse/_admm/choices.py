"""What Algorithm 1 leaves to its user."""

from dataclasses import dataclass, field
from typing import Any

import jax

from .._physics.acoustic.assimilation import Preconditioner, gram_preconditioner
from .._regularizers.adapter import as_pytree
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty
from .._regularizers.surroundings import Fixed
from .._regularizers.total_variation import TotalVariation
from .focus import MOST_ITERATIONS
from .peaks import PeakFinder, find_peaks

# JAX traces these, and the numbers of the two regularizers. Any other field is compiled in.
NUMBERS = (
    "threshold",
    "penalty_ratio",
    "least_signature",
    "wave_penalty_ratio",
    "step_length",
    "multiplier_damping",
    "model_damping",
    "velocity_bounds",
)
REGULARIZERS = "source_regularizer", "model_regularizer"


@dataclass(frozen=True, kw_only=True, eq=False)
class Choices:
    """The fields of `Settings` that the steps read. They are described there. It is a pytree."""

    source_regularizer: Penalty = field(default_factory=Berhu)
    coupling: str = "time"
    threshold: float = 0.3
    penalty_ratio: float = 0.2
    inner_iterations: int = MOST_ITERATIONS
    momentum: bool = True
    active_nodes: int | None = 1500
    compensate: bool = True
    peak_finder: PeakFinder = find_peaks
    slide: bool = True
    least_signature: float = 0.25
    wave_penalty_ratio: float = 0.1
    preconditioner: Preconditioner = gram_preconditioner
    update_velocity: bool = False
    model_regularizer: Penalty = field(default_factory=TotalVariation)
    step_length: float | None = None
    multiplier_damping: float = 0.4
    low_iterations: int = 20
    model_damping: float = 0.05
    regularize_change: bool = True
    velocity_bounds: tuple[float, float] | None = None
    max_iterations: int = 12
    tolerance: float = 0.02

    def __init_subclass__(cls) -> None:
        _register(cls)


def _register(kind: type) -> None:
    def flatten(choices: Choices) -> tuple[list[Any], Any]:
        others = vars(choices).copy()
        traced = [others.pop(name) for name in NUMBERS] + [
            as_pytree(others.pop(name)) for name in REGULARIZERS
        ]
        return traced, tuple((name, Fixed(value)) for name, value in others.items())

    def unflatten(others: Any, traced: Any) -> Choices:
        choices: Choices = object.__new__(kind)
        vars(choices).update({name: held.value for name, held in others})
        vars(choices).update(zip(NUMBERS + REGULARIZERS, traced))
        return choices

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)


_register(Choices)

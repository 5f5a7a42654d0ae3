"""What Algorithm 1 leaves to its user."""

from dataclasses import dataclass, field

from .._physics.acoustic.assimilation import Preconditioner, gram_preconditioner
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty
from .._regularizers.total_variation import TotalVariation
from .focus import MOST_ITERATIONS
from .peaks import PeakFinder, find_peaks


@dataclass(frozen=True, kw_only=True, eq=False)
class Choices:
    """The fields of `Settings` that the steps read. They are described there."""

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

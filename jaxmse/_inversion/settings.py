"""The choices of the inversion."""

from dataclasses import dataclass
from typing import Any

from .._admm.choices import Choices
from .._admm.focus import require_plain
from .._admm.model import LEEWAY
from .._admm.shrinkage import COUPLINGS
from .._physics.protocol import Medium
from .._regularizers.adapter import checked_regularizer
from .._regularizers.protocols import require_weights
from .._types.errors import InputError, checked_range, one_of, positive
from .._types.model import VelocityModel
from .._types.pytree import is_traced

ALGORITHMS = ("search", "admm")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(Choices):
    """The choices of the inversion, which `Problem` and `locate` take as keywords.

    It is a pytree of the numbers that `jaxmse.admm` computes with, so those may be traced.

    algorithm: "search", or "admm" for the paper's Algorithm 1 alone.
    cut: with "admm", whether the record is cut at its quiet moments into windows that share one model. If
        not, it is folded whole into one period of the frequencies, as in the paper.

    The source image:
        sparse_image: whether the inner loop also runs around each trigger of an elastic or a user's physics.
            If not, their image is a back-projection. Naming any of the inner loop's settings asks for it.
        source_regularizer: an object with `prox(x, step)`, or a smooth function. With "admm", one that has a
            `transform`, or is `on_grid`, sees the image on its whole lattice.
        coupling: how the prox ties frequencies together: "time", "group", "frequency" or "mean".
        threshold: the prox's step, as a share of the first image's peak.
        penalty_ratio: lambda / mu of the inner loop, over the largest eigenvalue of G G^H.
        inner_iterations: the most that the inner loop takes. It stops once it has converged.
        momentum: whether the inner loop is accelerated.
        active_nodes: how many of the brightest nodes it runs on, or None for all.
        compensate: whether nodes are normalised for their illumination.
        peak_finder: a function from an image and a wavelength to rows of positions.

    Counting events:
        slide: with "admm", whether peaks slide off the lattice, and stay only if the data need them. If
            not, each is an event where it stands, as in the paper.
        least_signature: with "admm", the least signature of an event, as a share of the largest nearby.
        verify: whether a peak must lower the objective. If not, each is an event where it stands.
        min_snr: the least `snr` of an event. It also lowers an event's price, if that is higher.
        min_coherence: the least `coherence` of an event.
        max_searches: of what the events leave, in one outer iteration.
        signature_length: the room for a free signature, in s. By default 20 over the band's width.
        solve_station_terms: whether to solve for stations' delays, gains, polarities and azimuths. By
            default they are for elastic waves, and for a short acoustic record whose events are incoherent.

    Updating the velocity:
        update_velocity: whether to.
        model_regularizer: the penalty on the change of a gridded model.
        low_iterations: with "admm", those at the lower half of the band that make the first correction.
        step_length: with "admm", that of line 11, as a multiple of the paper's. By default each step has the
            length that best fits the data.
        multiplier_damping: with "admm", the share of the multipliers that line 12 lets go. The paper's is 0.
        model_damping: the curvature that line 11 adds everywhere, as a share of the mean of H_k. It holds
            unlit parts of the model still. The paper has none.
        regularize_change: whether line 11 penalises the change from the start, or the model as in the paper.
        velocity_bounds: the least and greatest P velocity, in m/s.
        wave_penalty_ratio: lambda / mu of the wavefield solve.
        preconditioner: of that solve.
        accelerate: whether wavefields and events follow the model within its step. If not, the step is
            the paper's. If so, H_k comes from each event's own wavefield.
        joint_wavefields: whether it comes from the joint wavefields of line 10 instead. Naming either of
            their two settings asks for them.
        max_iterations: outer iterations.
        tolerance: the loop stops once an iteration improves the fit by less than this share.

    Uncertainty:
        velocity_uncertainty: the prior standard deviation of the velocity's relative error.
        correlation_length: of that error, in m.
    """

    algorithm: str = "search"
    cut: bool = True
    verify: bool = True
    min_snr: float | None = None
    min_coherence: float = 0.0
    max_searches: int = 20
    signature_length: float | None = None
    accelerate: bool = True
    velocity_uncertainty: float = 0.02
    correlation_length: float | None = None
    solve_station_terms: bool | None = None
    sparse_image: bool = False
    joint_wavefields: bool = False

    def __post_init__(self) -> None:
        one_of(self.coupling, COUPLINGS, "coupling")
        one_of(self.algorithm, ALGORITHMS, "algorithm")
        checked_regularizer(self.source_regularizer)
        checked_regularizer(self.model_regularizer)
        require_weights(
            min_coherence=self.min_coherence,
            least_signature=self.least_signature,
            low_iterations=self.low_iterations,
            multiplier_damping=self.multiplier_damping,
            model_damping=self.model_damping,
            threshold=self.threshold,
            tolerance=self.tolerance,
            velocity_uncertainty=self.velocity_uncertainty,
        )
        for name in (
            "penalty_ratio",
            "inner_iterations",
            "active_nodes",
            "min_snr",
            "max_searches",
            "signature_length",
            "wave_penalty_ratio",
            "step_length",
            "max_iterations",
            "correlation_length",
        ):
            if getattr(self, name) is not None and not is_traced(getattr(self, name)):
                positive(getattr(self, name), name)
        for name in "inner_iterations", "active_nodes", "max_searches", "max_iterations", "low_iterations":
            if (getattr(self, name) or 0) % 1:
                raise InputError(f"{name} is {getattr(self, name)}; give a whole number.")
        for name in "peak_finder", "preconditioner":
            if not callable(getattr(self, name)):
                raise InputError(f"{name} is {getattr(self, name)!r}; give a function.")
        if not is_traced(self.multiplier_damping) and self.multiplier_damping > 1:
            raise InputError(f"multiplier_damping is {self.multiplier_damping}; give a share, from 0 to 1.")
        if self.velocity_bounds is not None and not is_traced(self.velocity_bounds):
            checked_range(self.velocity_bounds, "velocity_bounds", "m/s")
        for name in "velocity_uncertainty", "min_coherence", "least_signature":
            if not is_traced(getattr(self, name)) and getattr(self, name) >= 1:
                raise InputError(f"{name} is {getattr(self, name)}; give a fraction, such as 0.05 for 5%.")

    @property
    def assimilates(self) -> bool:
        """Whether `step` solves for the joint wavefields."""
        return self.joint_wavefields or not self.accelerate

    @property
    def shapes_image(self) -> bool:
        """Another name for `sparse_image`."""
        return self.sparse_image

    def solves_stations(self, medium: Any) -> bool:
        """Whether the stations' terms are solved for with this physics."""
        return medium.needs_station_terms if self.solve_station_terms is None else self.solve_station_terms

    def may_solve_stations(self, medium: Any) -> bool:
        """Whether it is left to the events, which call for the stations' terms by being incoherent."""
        searching = self.verify and self.algorithm == "search"
        return self.solve_station_terms is None and searching and not medium.needs_station_terms

    def bounds(self, model: VelocityModel | Medium) -> tuple[float, float]:
        """The velocity bounds. By default they reach a fifth beyond the starting model's range."""
        slowest, fastest = model.velocity_range
        low, high = self.velocity_bounds or (slowest / LEEWAY, fastest * LEEWAY)
        if not 0 < low <= slowest <= fastest <= high:
            raise InputError(
                f"velocity bounds {low:g}-{high:g} m/s must hold the model's {slowest:g}-{fastest:g}; widen "
                "them."
            )
        return low, high


# The choices that give Algorithm 1 as the paper prints it, its slips of sign and factor aside.
AS_PRINTED: dict[str, Any] = {
    "coupling": "mean",
    "inner_iterations": 10,
    "penalty_ratio": 0.01,
    "momentum": False,
    "active_nodes": None,
    "compensate": False,
    "cut": False,
    "slide": False,
    "verify": False,
    "accelerate": False,
    "wave_penalty_ratio": 0.01,
    "low_iterations": 0,
    "step_length": 1.0,
    "multiplier_damping": 0.0,
    "model_damping": 0.0,
    "regularize_change": False,
    "least_signature": 0.0,
    "max_iterations": 5,
    "tolerance": 0.0,
}


# Steps that are off unless they are asked for, by their switch or by naming any of their settings.
SWITCHES = {
    "sparse_image": {
        "source_regularizer", "coupling", "threshold", "penalty_ratio", "inner_iterations", "momentum"
    },
    "joint_wavefields": {"preconditioner", "wave_penalty_ratio"},
}  # fmt: skip


def completed(keywords: dict[str, Any], admm_can_run: bool) -> dict[str, Any]:
    """Keywords of `Settings` with what they imply, checked against the physics.

    With `verify` and `accelerate` off, as in `AS_PRINTED`, nothing is left of the search, and the whole of
    Algorithm 1 runs wherever it can.
    """
    keywords = {switch: True for switch, names in SWITCHES.items() if names & set(keywords)} | keywords
    if admm_can_run and not (keywords.get("verify", True) or keywords.get("accelerate", True)):
        return {"algorithm": "admm", "update_velocity": True} | keywords
    if keywords.get("algorithm") == "admm" and not admm_can_run:
        raise InputError(
            "Algorithm 1 alone needs acoustic monopoles on a grid here; use one component, source='monopole' "
            "and layered=False. For P-SV waves in 2-D, an operator or a physics, call locate or admm.pose."
        )
    if keywords.get("algorithm") != "admm":
        require_plain(keywords.get("source_regularizer"))
    if keywords.get("algorithm") == "admm" and keywords.get("solve_station_terms"):
        raise InputError("Algorithm 1 alone solves for no station terms; leave either option out.")
    return keywords

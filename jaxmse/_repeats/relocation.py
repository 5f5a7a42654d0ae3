"""Places from lags. An arrival is its origin time, plus its traveltime, plus a delay of its group's template.

The delays take up all that neighbours share, as double differences do, but no pair of events is ever formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._likelihood.timing import FREEDOM
from .._types.events import Events
from .groups import RADIUS, Group
from .lags import Lags

# Gauss-Newton steps for one set of lags.
STEPS = 5
# The errors are drawn so many times.
DRAWS = 64
# Lags cannot be told better than this, in radians.
FINEST = 0.01
# The lags that show how well places can be fitted correlate by so many standard deviations of noise.
CLEAR = 4.0
# The median of a squared error, over its variance.
MEDIAN_SQUARE = 0.455


class Tie(NamedTuple):
    """An event in a group: the arrivals on which it is `aligned` in the stack, and its `lags`."""

    event: int
    group: int
    aligned: np.ndarray
    lags: Lags


class Anchors(NamedTuple):
    """The first catalogue's `origins` (event, axis and then time), and their `precisions`, or zeros.

    Lags that contradict an anchor overrule it, unless it `is_firm`.
    """

    origins: np.ndarray
    precisions: np.ndarray
    is_firm: np.ndarray


class Solution(NamedTuple):
    """`origins`, what draws their errors (event, axis and then time, draw), and the groups."""

    origins: np.ndarray
    draw_errors: Callable[[], np.ndarray]
    groups: list[Group]


def is_firm(events: Events) -> np.ndarray:
    """Whether the physics predicts most of each event's waves. It then places it better than lags can."""
    return np.asarray(events.coherence > 0.5)


def clusters_of(ties: Sequence[Tie], count: int) -> np.ndarray:
    """A label for each of `count` events, which is the same for those that groups connect."""
    events, groups = np.reshape([tie[:2] for tie in ties], (-1, 2)).T.astype(int)
    size = count + groups.max(initial=0) + 1
    graph = sparse.coo_array((np.ones(len(ties)), (events, count + groups)), (size, size))
    return connected_components(graph, directed=False)[1][:count]


def due(group: Group, origin: np.ndarray) -> np.ndarray:
    """The arrivals (phase, station) of an event at an origin."""
    return origin[-1] + group.traveltimes(origin[:-1])


def _student(squares: np.ndarray, values: int = 1) -> np.ndarray:
    """The factor on a precision that makes least squares follow Student's t."""
    return (FREEDOM + values) / (FREEDOM + squares)


def _dampings(groups: Sequence[Group], ties: Sequence[Tie], shape: tuple[int, ...]) -> np.ndarray:
    """Precisions that keep an event's step within its group, where nothing else tells its place."""
    dampings = np.tile(np.diag([1e-12] * (shape[1] - 1) + [1.0]), (shape[0], 1, 1))
    for tie in ties:
        radian = groups[tie.group].radian
        dampings[tie.event, :-1, :-1] = np.linalg.inv(radian @ radian.T) / (2 * RADIUS) ** 2
    return dampings


class _Normal(NamedTuple):
    """The normal equations, with the events eliminated. That leaves a sparse system in the groups' delays.

    `rows` (tie, arrival, unknown) are the arrivals' derivatives, and `weights` their precisions.
    `holds` are the precisions that keep each event in place without them.
    """

    events: np.ndarray
    groups: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    holds: np.ndarray

    def solver(self) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From the arrivals' residuals and the holds' pulls, to the changes of the origins and delays."""
        (count, size), arrivals = self.holds.shape[:2], self.weights.shape[1]
        weighted, own = self.weights[..., None] * self.rows, self.holds.copy()
        np.add.at(own, self.events, weighted.mT @ self.rows)
        inverse = sparse.bsr_array((np.linalg.inv(own), np.arange(count), np.arange(count + 1))).tocsr()
        delays = arrivals * self.groups[:, None] + np.arange(arrivals)
        cells = np.broadcast_arrays(size * self.events[:, None, None] + np.arange(size), delays[..., None])
        mixed = sparse.csr_array(
            (weighted.ravel(), [part.ravel() for part in cells]), (count * size, delays.max() + 1)
        )
        # A delay that nothing measures stays as it is.
        curvature = np.bincount(delays.ravel(), self.weights.ravel()) * (1 + 1e-9) + 1
        factors = splu((sparse.diags_array(curvature) - mixed.T @ inverse @ mixed).tocsc())

        def solve(residuals: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pulls = pulls.copy()
            np.add.at(pulls, self.events, np.einsum("tk,tka->ta", residuals, weighted))
            gradient = np.bincount(delays.ravel(), (self.weights * residuals).ravel())
            changes = factors.solve(gradient - mixed.T @ (inverse @ pulls.ravel()))
            moves = inverse @ (pulls.ravel() - mixed @ changes)
            return moves.reshape(count, size), changes.reshape(-1, arrivals)

        return solve

    def errors(self) -> np.ndarray:
        """Draws of the origins' errors, as the solutions for lags and holds that are off by theirs."""
        solve, random, roots = self.solver(), np.random.default_rng(0), np.linalg.cholesky(self.holds)
        sigmas, draws = 1 / np.sqrt(self.weights + 1e-30), []
        for _ in range(DRAWS):
            pulls = np.einsum("eab,eb->ea", roots, random.normal(size=roots.shape[:2]))
            draws.append(solve(random.normal(0, sigmas), pulls)[0])
        return np.stack(draws, axis=-1)


def relocated(
    groups: Sequence[Group], ties: Sequence[Tie], origins: np.ndarray, anchors: Anchors
) -> Solution:
    """The origins and delays that fit the lags, and the first catalogue within its errors.

    A group's events all move along the slowness at its centre. Its delays then take up any common move
    exactly, so lags cannot drag a cluster, and the anchors alone say where it lies.
    """
    groups, (events, numbers) = list(groups), np.array([tie[:2] for tie in ties]).T
    slowness = np.array([group.rays.slowness_at(group.centre) for group in groups])[numbers]
    rows = np.pad(
        slowness.reshape(len(ties), -1, slowness.shape[-1]), ((0, 0), (0, 0), (0, 1)), constant_values=1
    )
    arrivals = np.array([tie.lags.arrivals.ravel() for tie in ties])
    stated = np.array([tie.lags.variances.ravel() for tie in ties])
    frequencies = np.array([group.template.frequencies.ravel() for group in groups])[numbers]
    is_clear = np.array([tie.lags.significance.ravel() > CLEAR for tie in ties])
    # An event's noise is the same against every group.
    counts, dampings = np.bincount(events)[events, None], _dampings(groups, ties, origins.shape)

    tied = set(numbers.tolist())

    def misfits() -> np.ndarray:
        return arrivals - [due(groups[tie.group], origins[tie.event]).ravel() for tie in ties]

    for _ in range(STEPS):
        residuals, offsets = misfits(), anchors.origins - origins
        # What clear lags scatter by beyond their stated errors is added to the errors of all.
        beyond = ((residuals**2 / MEDIAN_SQUARE - stated) * frequencies**2)[is_clear]
        variances = stated + max(np.median(beyond) if len(beyond) else 0, FINEST**2) / frequencies**2
        weights = _student(residuals**2 / variances) / (counts * variances)
        distances = np.einsum("ea,eab,eb->e", offsets, anchors.precisions, offsets)
        trust = np.where(anchors.is_firm, 1, _student(distances, origins.shape[1]))
        holds = trust[:, None, None] * anchors.precisions
        normal = _Normal(events, numbers, rows, weights, holds + dampings)
        moves, changes = normal.solver()(residuals, np.einsum("eab,eb->ea", holds, offsets))
        before, origins = origins, origins + moves
        for number, group in enumerate(groups):
            # A template that no lags are measured against keeps the arrivals of its seed.
            change = due(group, before[group.seed]) - due(group, origins[group.seed])
            change = changes[number] if number in tied else change
            delays = group.delays + change.reshape(group.delays.shape)
            groups[number] = replace(group, centre=origins[group.seed, :-1], delays=delays)
    return Solution(origins, normal.errors, groups)

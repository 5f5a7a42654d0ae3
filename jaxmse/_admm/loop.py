"""Algorithm 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .choices import Choices
from .imaging import focus
from .model import fit_model
from .multipliers import ascend
from .picking import pick
from .state import Iterate, start
from .system import System
from .wavefields import fit_wavefields


def has_converged(misfits: Sequence[float], choices: Choices) -> bool:
    """Whether the last iteration added less than the tolerance, as a share, to the energy that is explained."""
    if len(misfits) < 2 or not choices.tolerance:
        return False
    return misfits[-2] - misfits[-1] < choices.tolerance * (1 - misfits[-1])


def status_after(state: Iterate, misfits: Sequence[float], choices: Choices) -> str:
    """Line 4: "running", or why the loop stops at a state. `misfits` are those of all iterations so far."""
    if not choices.update_velocity:
        return "picked the image's peaks"
    if not len(state.positions):
        return "found no event to update the velocity with"
    if has_converged(misfits, choices):
        return "converged"
    return "reached max_iterations" if len(misfits) >= choices.max_iterations else "running"


class Turn(NamedTuple):
    """One outer iteration: its state after line 10, the loop's `status`, and the state after line 12.

    That is None once the loop stops. Neither state has the factors of A, which are as large as G.
    """

    located: Iterate
    status: str
    corrected: Iterate | None


def _turn(system: System, state: Iterate, choices: Choices, misfits: Sequence[float]) -> Turn:
    state = focus(system, state, choices)  # lines 3 and 5-8
    state = pick(system, state, choices)  # line 9
    state = fit_wavefields(system, state, choices)  # line 10
    assert state.green is not None
    located = replace(state, green=state.green._replace(factors=None))
    status = status_after(state, [*misfits, float(state.misfit)], choices)
    if status != "running":
        return Turn(located, status, None)
    state = fit_model(system, state, choices)  # line 11
    state = ascend(system, state)  # line 12
    return Turn(located, status, replace(state, green=None))


def outer_loop(
    system: System, state: Iterate | None, choices: Choices, misfits: Sequence[float] = ()
) -> Iterator[Turn]:
    """Lines 3-13, from a state that is new or `corrected`. `misfits` are those of any earlier iterations."""
    while state is not None:  # line 4
        turn = _turn(system, state, choices, misfits)
        state, misfits = turn.corrected, [*misfits, float(turn.located.misfit)]
        yield turn


def iterate(system: System, choices: Choices = Choices()) -> Iterator[Iterate]:  # noqa: B008
    """The state of each outer iteration, after line 10. There is one, unless the velocity is updated.

    These states are without their G, so that a list of them fits in memory.
    """
    for turn in outer_loop(system, start(system), choices):
        yield replace(turn.located, green=None)

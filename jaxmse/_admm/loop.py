"""Algorithm 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._types.iterate import Iterate
from .choices import Choices
from .imaging import focus
from .low_band import low_band
from .model import fit_model
from .multipliers import ascend
from .picking import pick
from .state import start
from .stopping import is_within_noise, status_after
from .system import System
from .wavefields import fit_wavefields

# The model goes on improving after the misfit has met the noise, and the longer the more there was to learn.
# So the lower frequencies get this multiple of the steps that brought them there.
PATIENCE = 1.5


class Turn(NamedTuple):
    """One outer iteration: its state after line 10, the loop's `status`, and the state after line 12.

    That is None once the loop stops. Neither state has the factors of A, which are as large as G.
    """

    located: Iterate
    status: str
    corrected: Iterate | None


def _from_low_band(system: System, state: Iterate, choices: Choices) -> Iterate | None:
    """A new start, in the model that this same loop reaches at the lower frequencies.

    It is None if those have nothing to correct.
    """
    low, converged = low_band(system), state.converged
    if low is None:
        return None
    # A model's errors scatter long waves less, so the wave equation is trusted more. If it were not, line 10
    # would fit the noise, and line 11 would build a slow layer around the receivers to make that easier.
    penalty = choices.wave_penalty_ratio * (low.wavelength / system.wavelength) ** 2
    count = choices.low_iterations + 1
    alone = replace(choices, wave_penalty_ratio=penalty, low_iterations=0, max_iterations=count, tolerance=0)
    above_noise = 0
    for steps, turn in enumerate(outer_loop(low, replace(start(low), model=state.model), alone)):
        model, converged = turn.located.model, converged & turn.located.converged
        if above_noise == steps and not is_within_noise(low, turn.located):
            above_noise += 1
        elif steps >= int(PATIENCE * above_noise):
            break
    return None if model is state.model else replace(start(system, choices), model=model, converged=converged)


def _without_factors(state: Iterate) -> Iterate:
    return replace(state, green=state.green and state.green._replace(factors=None))


def _turn(system: System, state: Iterate, choices: Choices, misfits: Sequence[float]) -> Turn:
    state = focus(system, state, choices)  # lines 3 and 5-8
    state = pick(system, state, choices)  # line 9
    state = fit_wavefields(system, state, choices)  # line 10
    located = _without_factors(state)
    status = status_after(system, state, [*misfits, float(state.misfit)], choices)
    if status != "running":
        return Turn(located, status, None)
    if choices.low_iterations and not misfits:
        state = located  # The factors' memory is needed.
        if begun := _from_low_band(system, state, choices):
            return Turn(located, status, begun)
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
        # The next G needs the memory of this one.
        del turn


def iterate(system: System, choices: Choices = Choices()) -> Iterator[Iterate]:  # noqa: B008
    """The state of each outer iteration, after line 10. There is one, unless the velocity is updated.

    These states are without their G, so that a list of them fits in memory.
    """
    if choices.update_velocity:
        system.require_operator("update_velocity")
    for turn in outer_loop(system, start(system, choices), choices):
        state = replace(turn.located, green=None)
        del turn
        yield state

"""Algorithm 1."""

from collections.abc import Iterator, Sequence

from .choices import Choices
from .imaging import focus
from .model import fit_model
from .multipliers import ascend
from .picking import pick, without_faint_events
from .state import Iterate, System, start
from .wavefields import fit_wavefields


def locate_sources(system: System, state: Iterate, choices: Choices) -> Iterate:
    """Lines 3 and 5-10: the events in the state's model, with their signatures and wavefields."""
    state = focus(system, state, choices)  # lines 3 and 5-8
    state = pick(system, state, choices)  # line 9
    state = fit_wavefields(system, state, choices)  # line 10
    return without_faint_events(system, state, choices)


def correct_model(system: System, state: Iterate, choices: Choices) -> Iterate:
    """Lines 11-12."""
    state = fit_model(system, state, choices)  # line 11
    return ascend(system, state)  # line 12


def has_converged(misfits: Sequence[float], choices: Choices) -> bool:
    """Line 4: whether the last two iterations lowered the misfit by under the tolerance of what all have.

    The first steps are the shortest, since the multipliers begin at zero, and the peaks come and go.
    """
    least = min(misfits)
    return len(misfits) > 3 and min(misfits[:-2]) - least < choices.tolerance * (misfits[0] - least + 1e-9)


def iterate(system: System, choices: Choices = Choices()) -> Iterator[Iterate]:  # noqa: B008
    """The state of each outer iteration, after line 10. There is one, unless the velocity is updated."""
    state = locate_sources(system, start(system), choices)
    misfits = [float(state.misfit)]
    yield state
    while (
        choices.update_velocity
        and len(misfits) < choices.max_iterations
        and not has_converged(misfits, choices)
    ):
        state = locate_sources(system, correct_model(system, state, choices), choices)
        misfits.append(float(state.misfit))
        yield state

"""Algorithm 1."""

from collections.abc import Iterator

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
    return without_faint_events(state, choices)


def correct_model(system: System, state: Iterate, choices: Choices) -> Iterate:
    """Lines 11-12."""
    state = fit_model(system, state, choices)  # line 11
    return ascend(system, state)  # line 12


def has_converged(before: Iterate, after: Iterate, choices: Choices) -> bool:
    """Line 4: whether an iteration changed the misfit by less than the tolerance."""
    return bool(abs(before.misfit - after.misfit) < choices.tolerance * before.misfit)


def iterate(system: System, choices: Choices = Choices()) -> Iterator[Iterate]:  # noqa: B008
    """The state of each outer iteration, after line 10. There is one, unless the velocity is updated."""
    state = locate_sources(system, start(system), choices)
    yield state
    for _ in range(choices.max_iterations - 1 if choices.update_velocity else 0):
        before, state = state, locate_sources(system, correct_model(system, state, choices), choices)
        yield state
        if has_converged(before, state, choices):
            return

"""A station's clock, from onsets whose times are made up."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxmse._measure.clocks import clocks_by_onsets
from jaxmse._signal.onsets import Onsets

ORIGINS, TRAVELTIMES = 10.0 + 30 * np.arange(14), np.array([[2.0], [3.5]])
ARRIVALS = (ORIGINS[:, None] + TRAVELTIMES.T).ravel()


def clock_error(times, listening_from=0):
    """Of one station with those onsets, when the earliest events are the strongest."""
    count = len(times)
    onsets = Onsets(
        times=np.tile(times, (2, 1, 1)),
        sigmas=np.full((2, 1, count), 0.02),
        strength=np.ones((1, count)),
        listening=np.arange(450)[None] >= listening_from,
        step=1.0,
        **dict.fromkeys(["tilt", "first_motion", "phases", "events", "upright_only"]),
    )
    model = SimpleNamespace(
        onsets=onsets,
        odds=np.full((2, 1, count), 100.0),
        seconds=np.array([450.0]),
        calibration=SimpleNamespace(delays=np.zeros((2, 1)), spreads=np.full(3, 0.05)),
        variances=lambda traveltimes: (np.full(traveltimes.shape, 0.03**2), 0),
    )
    events = [SimpleNamespace(time=origin, traveltimes=TRAVELTIMES) for origin in ORIGINS]
    return clocks_by_onsets(model, events)[0]


@pytest.mark.parametrize("shift, error", [(0, 0), (0.2, 0), (1.5, 1.5), (-1.5, -1.5), (8, 8)])
def test_shift_is_a_clock_error_once_it_passes_a_delay_even_if_p_falls_on_s(shift, error):
    assert clock_error(ARRIVALS + shift) == pytest.approx(error)


def test_stray_onsets_leave_the_clock_in_doubt():
    for seed in range(20):
        assert np.isnan(clock_error(np.sort(np.random.default_rng(seed).uniform(0, 450, 6))))


def test_station_that_missed_the_strongest_events_is_judged_by_those_that_it_recorded():
    assert clock_error(ARRIVALS[20:], listening_from=305) == 0
    assert clock_error(ARRIVALS[20:] + 1.5, listening_from=305) == pytest.approx(1.5)

"""A strong event in layers is listed once."""

import growth
import numpy as np
import pytest

import jaxmse


@pytest.mark.slow
def test_reflection_of_an_event_that_onsets_found_is_not_a_second_event():
    places = np.random.default_rng(0).uniform([-2000, -2000, 0], [2000, 2000, 0], (49, 3))
    traces = growth.record(places, 9, 60, None).reshape(49, 3, -1)
    recording = jaxmse.Recording(traces, growth.DT, places, component="all", calibrated=True)
    result = jaxmse.locate(
        recording, growth.PROFILE, depth=(1650, 2600), band=(5, 50), solve_station_terms=False
    )
    assert result.events.positions == pytest.approx(growth.EVENT.positions, abs=10)
    assert result.events.coherence[0] > 0.998

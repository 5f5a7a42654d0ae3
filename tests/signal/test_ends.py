import numpy as np
import pytest

from jaxmse._signal.tiling import Tiling
from jaxmse._signal.traces import make_traces


@pytest.mark.parametrize("period", [3.0, 6.0])
def test_loud_microseism_leaves_no_arrival_at_the_ends_of_a_record(period):
    random, times = np.random.default_rng(0), 0.01 * np.arange(3000)
    swell = 100 * np.sin(2 * np.pi * (times / period + random.random((8, 1))))
    traces = make_traces(swell + random.normal(size=swell.shape), 0.01, Tiling(np.linspace(3, 40, 61)), 1.0)
    assert (np.abs(traces.values) ** 2 / traces.noise).max() < 25

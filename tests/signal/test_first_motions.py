import numpy as np

from jaxmse._measure.first_motions import MISREAD
from jaxmse._signal.onsets import find_onsets


def test_first_motions_are_right_or_left_unread():
    random, ages = np.random.default_rng(0), np.maximum(0.01 * np.arange(1000) - 5, 0)
    sizes = np.geomspace(3, 300, 200) * random.choice([-1, 1], 200)

    pulse = np.sin(2 * np.pi * 12 * ages) * (ages / 0.08) * np.exp(1 - ages / 0.08)
    samples = sizes[:, None] * pulse + random.normal(size=(200, 1000))
    onsets = find_onsets(samples, 0.01, (3, 30), np.arange(200), np.ones(200))
    read = onsets.first_motion[np.arange(200), np.abs(onsets.times[0] - 5).argmin(axis=1)] * sizes
    assert np.sum(read > 0) > 100 and np.mean(read[read != 0] < 0) < MISREAD

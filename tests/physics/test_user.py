"""A physics that a user wrote gets all that jaxmse's own do."""

import fullspace
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import distances
from fullspace import DENSITY, MAGNITUDES, POSITIONS, VP, VS

import jaxmse

RECORDING = fullspace.recording(positions=POSITIONS[:1], duration=1.8)
PAIRS = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
UNITS = np.zeros((6, 3, 3))
for term, (row, column) in enumerate(PAIRS):
    UNITS[term, row, column] = UNITS[term, column, row] = 1 if row == column else 0.5**0.5


class FarField:
    """P, SV and SH far from a moment tensor in a full space, as three phases."""

    frequencies = np.linspace(8, 50, 40)
    bounds = np.array([[-300.0, -300, 400], [300, 300, 900]])
    wavelength, moment = VS / 50, True

    def __init__(self, velocity):
        self.velocity = np.array(velocity)

    def arrivals(self, position, velocity=None):
        speeds = (self.velocity if velocity is None else velocity)[np.array([0, 1, 1])]
        return jnp.linalg.norm(RECORDING.receivers - position, axis=1) / speeds[:, None]

    def response(self, position, velocity=None):
        offsets, omega = RECORDING.receivers - position, 2 * np.pi * self.frequencies
        distance, times = jnp.linalg.norm(offsets, axis=1), self.arrivals(position, velocity)
        ray = offsets / distance[:, None]
        level = jnp.cross(ray, jnp.array([0.0, 0, 1]))
        level /= jnp.linalg.norm(level, axis=1, keepdims=True)
        motion = jnp.stack([ray, jnp.cross(ray, level), level])
        pattern = jnp.einsum("pca,tab,cb->tpc", motion, UNITS, ray) * (motion * RECORDING.directions).sum(-1)
        size = pattern * (times / distance) ** 3 / (4 * np.pi * DENSITY * distance)
        return size[..., None] * 1j * omega * jnp.exp(-1j * omega * times[..., None])


@pytest.mark.slow
def test_three_phases_give_magnitudes_and_a_wrong_speed_is_corrected():
    result = jaxmse.locate(RECORDING, FarField([VP, 1.02 * VS]), update_velocity=True)
    assert distances(result, POSITIONS[:1]).max() < 15
    assert result.events.magnitudes == pytest.approx(MAGNITUDES[:1], abs=0.05)
    vp, vs = result.settings["velocity"]
    assert vp / vs == pytest.approx(VP / VS, rel=0.005)


def test_channels_of_one_station_share_its_terms():
    problem = jaxmse.Problem(FarField([VP, VS]), RECORDING)
    assert problem.calibration.delays.shape == (3, len(fullspace.STATIONS))


def test_update_needs_a_velocity():
    physics = FarField([VP, VS])
    physics.response, physics.arrivals = FarField([VP, VS]).response, FarField([VP, VS]).arrivals
    del physics.velocity
    with pytest.raises(jaxmse.InputError, match="needs a velocity"):
        jaxmse.Problem(physics, RECORDING, update_velocity=True)

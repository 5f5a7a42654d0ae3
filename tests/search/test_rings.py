"""Events beside one well, whose azimuth only the horizontal components tell."""

import fullspace
import numpy as np
import pytest
from fullspace import BOX, PROFILE

import jaxmse
from jaxmse._locate.matching import matched
from jaxmse._locate.rings import arc, centre_on_arcs

WELL = np.array([[0.0, 0, depth] for depth in range(300, 801, 60)])


def catalogue_with_event_at(degrees, noise):
    """The true event is an explosion at an azimuth of zero, and the fit is held at another."""
    event = {"positions": [[200.0, 0, 620]], "times": [0.6], "faults": [None], "magnitudes": [-0.6]}
    recording = fullspace.recording(WELL, noise=noise, duration=1.5, **event)
    problem = jaxmse.Problem(jaxmse.prepare(PROFILE, recording, **BOX), recording)
    catalogue, angle = problem.catalogue(jaxmse.init(problem)), np.radians(degrees)
    place = np.array([200 * np.cos(angle), 200 * np.sin(angle), 620]) - problem.survey.origin
    catalogue.add(catalogue.fitted(matched(catalogue, place, 0.6), moving=False))
    return catalogue


def azimuth(catalogue, fit):
    x, y, _ = fit.position + catalogue.forward.medium.origin
    return np.degrees(np.arctan2(y, x))


@pytest.mark.slow
def test_a_clear_event_goes_along_its_ring_to_its_own_azimuth():
    catalogue = catalogue_with_event_at(30, noise=0.02)
    centre_on_arcs(catalogue)
    (fit,) = catalogue.events
    assert azimuth(catalogue, fit) == pytest.approx(0, abs=3)
    assert len(arc(catalogue, fit)) == 1


@pytest.mark.slow
def test_a_faint_event_has_an_arc_that_holds_the_truth():
    catalogue = catalogue_with_event_at(15, noise=0.3)
    azimuths = [azimuth(catalogue, fit) for fit in arc(catalogue, catalogue.events[0])]
    assert min(azimuths) < -10 and max(azimuths) > 10

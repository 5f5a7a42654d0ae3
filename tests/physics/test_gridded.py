"""Elastic waves in a grid, against closed forms and against the layered physics."""

import dataclasses

import gradient
import numpy as np
import pytest
import records
from analytic import relative

import jaxmse
from jaxmse._physics.elastic import tables
from jaxmse._workflow.elastic import elastic_medium

EARTH, BAND = gradient.Earth(3000.0, (0.3, -0.2, 0.9)), (4.0, 30.0)
GRID = EARTH.grid((-900, -900, -400), (31, 31, 26), 60.0)
PLAN, HEIGHTS = np.array([[-700.0, 100], [40, -30], [500, 610], [300, -720]]), np.array([20.0, 350, -40, 110])
STATIONS, BOX = np.column_stack([PLAN, -HEIGHTS]), {"depth": (-300, 900), "region": (-500, 500, -500, 500)}
SOURCES = np.random.default_rng(0).uniform([-480, -480, 200], [480, 480, 880], (20, 3))


def array(heights=HEIGHTS):
    places = np.pad(PLAN, ((0, 0), (0, 1)))
    return jaxmse.Recording(np.ones((4, 3, 9)), 0.004, places, component="all", heights=heights)


@pytest.fixture(scope="module")
def survey():
    return jaxmse.prepare(GRID, array(), band=BAND, **BOX)


@pytest.fixture(scope="module")
def medium(survey):
    return elastic_medium(survey, array(), BAND)


def times(medium, source):
    """At the stations, in their order."""
    return np.asarray(medium.traced.times(source - medium.origin))[:, medium.sensors.index[::3, 0]]


def test_times_and_rays_are_those_of_the_closed_form(medium):
    errors = [times(medium, source) - EARTH.traveltimes(source, STATIONS) for source in SOURCES]
    assert np.abs(errors).max() < 5e-4
    # Without a free surface, P moves the ground along its ray.
    waves = dataclasses.replace(medium.traced, free_surface=False)
    motion = np.abs(waves.response(SOURCES[0] - medium.origin)[:3, 0, :, 0].sum(axis=0)).reshape(4, 3)
    arriving = np.abs([EARTH.direction(station, SOURCES[:1])[0] for station in STATIONS])
    assert motion / np.linalg.norm(motion, axis=1, keepdims=True) == pytest.approx(arriving, abs=0.02)


@pytest.mark.slow
def test_layers_given_as_a_grid_agree_with_the_layered_physics():
    level = EARTH._replace(gradient=(0, 0, 0.9))
    models = level.grid((-900, -900, 0), (31, 31, 21), 60.0), level.profile(0, 1200)
    media = [elastic_medium(model, array(None), BAND, **BOX) for model in models]
    for source in SOURCES[:4]:
        gridded, layered = (one.linearise(source - one.origin, np.ones(6)) for one in media)
        # The layered physics cuts a gradient into steps.
        assert gridded.arrivals == pytest.approx(layered.arrivals, rel=3e-3)
        # In steps, a shallow source's diving ray becomes a head wave, whose size is only a guess.
        assert source[2] < 500 or relative(gridded.response[..., 0], layered.response[..., 0]) < 0.05


@pytest.mark.slow
def test_update_changes_the_times_as_solving_again_does(medium):
    position = SOURCES[1] - medium.origin
    kernel = medium.delay_kernel(position, None)
    unknowns = np.random.default_rng(1).normal(0, 0.01, kernel.shape[-1])
    changed = medium.with_change(unknowns, None, (1000, 9000))
    again = elastic_medium(changed.model, array(), BAND, **BOX)
    predicted, taken, solved = (
        kernel @ unknowns,
        *(one.traveltimes(position[None])[0] for one in (changed, again)),
    )
    before = medium.traveltimes(position[None])[0]
    assert relative(predicted, solved - before) < 0.1 and relative(taken - before, solved - before) < 0.1
    assert medium.with_change(50 * unknowns, None, (2000, 4600)).model.velocity.max() <= 4600.01


def test_no_event_is_placed_in_the_air(medium):
    above = np.array([[40.0, -30, -290], [300, -500, -290]]) - medium.origin
    placed = (medium.confined(above) + medium.origin)[:, 2]
    assert placed[0] == pytest.approx(-290) and -160 < placed[1] < -100


def test_saved_tables_serve_some_of_the_stations_and_no_others(survey, medium, tmp_path, monkeypatch):
    survey.save(tmp_path / "ready.npz")
    monkeypatch.setattr(tables, "eikonalfm", None)
    opened = jaxmse.load_survey(tmp_path / "ready.npz", model=GRID, **BOX)
    fewer = jaxmse.Recording(
        np.ones((3, 3, 9)), 0.004, array().receivers[3::3], component="all", heights=HEIGHTS[1:]
    )
    assert np.array_equal(
        times(elastic_medium(opened, fewer, BAND), SOURCES[0]), times(medium, SOURCES[0])[:, 1:]
    )
    with pytest.raises(jaxmse.InputError, match="not among those that were prepared"):
        elastic_medium(opened, array(HEIGHTS + 5), BAND)
    with pytest.raises(jaxmse.InputError, match="stale"):
        jaxmse.load_survey(tmp_path / "ready.npz", model=dataclasses.replace(GRID, vs=0.99 * GRID.vs))


def test_prepared_layers_open_again(tmp_path):
    jaxmse.prepare(EARTH.profile(0, 1200), array(), band=BAND, **BOX).save(tmp_path / "ready.npz")
    opened = jaxmse.load_survey(tmp_path / "ready.npz", band=BAND, **BOX)
    assert np.array_equal(opened.model.vs, EARTH.profile(0, 1200).vs) and opened.box[1].tolist() == [
        500,
        500,
        900,
    ]


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"origin": (0, -900, -400)}, {}, "station 1, at .* is outside the grid"),
        ({"origin": (-900, -900, 0)}, {}, "check --datum"),
        ({}, {"depth": (0, 3000)}, "region searched, .* is not inside the grid"),
        ({"vs": 1.7 * GRID.velocity}, {}, "not swapped"),
        ({"vs": GRID.vs.T}, {}, "same nodes"),
        ({"vs": None}, {}, "3-D grid with Vs"),
    ],
)
def test_grid_that_will_not_do_is_refused(changes, options, words):
    with pytest.raises(jaxmse.InputError, match=words):
        jaxmse.prepare(dataclasses.replace(GRID, **changes), array(), band=BAND, **options)


@pytest.mark.slow
def test_events_under_a_mountain_are_found_and_the_update_is_saved(tmp_path):
    record = records.make("topography", 3, 0)
    result = jaxmse.locate(record.recording, record.model, update_velocity=True, **record.options)
    errors = np.linalg.norm(result.events.positions - record.truth.positions, axis=1)
    assert errors.max() < 50 and result.model_constraint.max() > 0.1
    assert result.events.amplitudes == pytest.approx(record.truth.amplitudes, rel=0.5)
    result.save(tmp_path)
    assert np.array_equal(jaxmse.load_result(tmp_path).model.vs, result.model.vs)

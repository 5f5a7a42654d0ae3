import dataclasses
from datetime import UTC, datetime, timedelta

import analytic
import fullspace
import numpy as np
import pytest

import jaxmse
from jaxmse._types.recording import DiskTraces
from jaxmse._workflow.media import choose_physics
from jaxmse._workflow.resuming import Progression
from jaxmse._workflow.windows import plan_windows


@pytest.fixture(scope="module")
def long(survey):
    windows = plan_windows(analytic.recording([], [], [], duration=10), survey.setup)
    times = np.sort([0.8, 4.3, 9.0, windows[0].end, windows[1].end - 0.01])
    positions = np.random.default_rng(0).uniform([150, 130], [450, 270], (5, 2))
    return analytic.recording(positions, times, np.ones(5), duration=10, noise=0.05), positions, times


def test_events_on_window_edges_are_reported_once(survey, long):
    recording, positions, times = long
    on_disk = DiskTraces(recording.traces.shape)
    on_disk[:] = recording.traces
    result = jaxmse.locate(jaxmse.Recording(on_disk, recording.dt, recording.receivers), survey)
    assert result.settings["windows"] > 2
    assert analytic.distances(result, positions).max() < 4
    assert result.events.times == pytest.approx(times, abs=3e-3)


@pytest.mark.slow
def test_interrupted_run_resumes_to_the_same_catalogue(survey, long, tmp_path):
    whole, calls = jaxmse.locate(long[0], survey), []

    def die_in_the_third(state):
        calls.append(state)
        if len(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxmse.locate(long[0], survey, checkpoint=tmp_path, callback=die_in_the_third)
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:200])
    calls.clear()
    resumed = jaxmse.locate(long[0], survey, checkpoint=tmp_path, callback=calls.append)
    assert len(calls) == whole.settings["windows"] - 1
    assert resumed.table() == whole.table() and np.array_equal(resumed.pulses, whole.pulses)

    calls.clear()
    jaxmse.locate(long[0], survey, checkpoint=tmp_path, callback=calls.append, min_snr=40.0)
    assert len(calls) == whole.settings["windows"]


def test_windows_meet_at_the_same_moments_wherever_a_record_begins_or_ends(survey):
    def edges(skipped, duration):
        start = datetime(2025, 3, 9, tzinfo=UTC) + timedelta(seconds=skipped)
        recording = dataclasses.replace(analytic.recording([], [], [], duration=duration), start=start)
        return np.array([window.end + skipped for window in plan_windows(recording, survey.setup)[:-1]])

    whole, part = edges(0, 40), edges(7.3, 20)
    assert len(part) > 3 and np.ptp(np.diff(whole)) < 1e-9
    assert np.abs(part[:, None] - whole).min(axis=1).max() < 1e-9


def test_longer_record_leaves_the_earlier_windows_and_their_files(survey, long, tmp_path):
    recording, calls = long[0], []
    shorter = dataclasses.replace(recording, traces=recording.traces[:, : round(8 / recording.dt)])
    first = jaxmse.locate(shorter, survey, checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    longer = jaxmse.locate(recording, survey, checkpoint=tmp_path, callback=calls.append)
    assert all(path.read_bytes() == saved for path, saved in files.items())
    # Only the last window of the shorter record is searched again.
    kept = first.settings["windows"] - 1
    assert kept > 0 and len(calls) == longer.settings["windows"] - kept
    assert (longer.events.positions[0] == first.events.positions[0]).all()


@pytest.mark.slow
def test_saved_windows_are_named_by_deep_layers_and_by_azimuths():
    def name(deep=4000, oriented=True):
        recording = dataclasses.replace(fullspace.recording(), oriented=(oriented, oriented, True) * 9)
        speeds = np.array([3500, 3500, deep])
        profile = jaxmse.VelocityProfile([0, 850, 850], speeds, vs=speeds / 1.8)
        choice = choose_physics(recording, profile, (8, 50), jaxmse.Settings(), {"depth": (400, 900)})
        return Progression(None, choice, {}).run_name()

    assert name() == name() and len({name(), name(deep=3900), name(oriented=False)}) == 3


@pytest.mark.slow
def test_every_strong_event_under_nine_stations_is_in_its_right_minimum():
    events = jaxmse.locate(fullspace.long_recording(), fullspace.PROFILE, **fullspace.BOX).events
    assert events.positions == pytest.approx(fullspace.SCATTERED, abs=15)

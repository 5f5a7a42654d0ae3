"""Three components, wells and fibre, on closed-form recordings."""

import dataclasses

import dascore
import fullspace
import matplotlib.pyplot as plt
import numpy as np
import obspy
import pytest
from analytic import distances
from fullspace import BOX, DT, FAULTS, MAGNITUDES, POSITIONS, PROFILE, STATIONS, TIMES

import jaxmse
from jaxmse._cli.main import main

WELL = np.array([[0.0, 0, depth] for depth in range(300, 801, 60)])
BESIDE = {
    "positions": np.array([[210.0, 130, 620], [160, 220, 700], [120, 250, 560]]),
    "times": [0.6, 1.5, 2.5],
}
BESIDE |= {"faults": [None, FAULTS[1], [70, 80, 10]], "magnitudes": [-0.6, -0.7, -0.6]}


def test_miniseed_gives_places_sizes_and_mechanisms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    traces = 1e9 * fullspace.recording().traces.reshape(9, 3, -1)
    header = {"network": "XX", "delta": DT, "starttime": obspy.UTCDateTime(2024, 3, 5)}
    channels = [(row, axis) for row in range(9) for axis in range(3) if row != 4 or axis == 2]
    stream = [
        obspy.Trace(traces[row, axis], header | {"station": f"S{row}", "channel": f"DP{'ENZ'[axis]}"})
        for row, axis in channels
    ]
    obspy.Stream(stream).write("a.mseed")
    rows = [f"S{row},{x + 5e5},{y + 6e6},{z},1e9" for row, (x, y, z) in enumerate(STATIONS)]
    (tmp_path / "s.csv").write_text("\n".join(["station,x_m,y_m,z_m,sensitivity_counts_per_m_s", *rows]))
    (tmp_path / "v.csv").write_text("top_m,vp_m_s,vs_m_s,density_kg_m3,qp,qs\n0,3500,2000,2400,1e5,1e5\n")
    command = "locate a.mseed --stations s.csv --velocity v.csv --top absorbing --crs EPSG:32611"
    command += " --depth 400 900 --out out"
    assert main(command.split()) == 0
    result = jaxmse.load_result("out")
    assert distances(result, POSITIONS + np.array([5e5, 6e6, 0])).max() < 3
    assert result.events.times == pytest.approx(TIMES, abs=2e-3)
    assert result.events.magnitudes == pytest.approx(MAGNITUDES, abs=0.05)
    assert result.events.corner_frequencies == pytest.approx(fullspace.CORNER, rel=0.2)
    for terms, fault in zip(result.events.tensors, FAULTS):
        assert (
            np.sum(terms[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] * fullspace.moment_tensor(*fault)) / 2**0.5 > 0.99
        )
    first = obspy.read_events("out/events.xml")[0]
    planes = first.focal_mechanisms[0].nodal_planes
    assert first.magnitudes[0].mag == pytest.approx(MAGNITUDES[0], abs=0.05)
    assert (
        min(
            np.abs([plane.strike, plane.dip, plane.rake] - FAULTS[0]).max()
            for plane in (planes.nodal_plane_1, planes.nodal_plane_2)
        )
        < 5
    )

    recording = jaxmse.read_recording("a.mseed", stations="s.csv", component="all", crs="EPSG:32611")
    lines = jaxmse.plot_fit(result, recording).axes[0].lines
    recorded, fitted = (
        np.ravel([line.get_ydata() - row for row, line in enumerate(lines[first::4])]) for first in (0, 1)
    )
    assert np.corrcoef(recorded, fitted)[0, 1] > 0.9
    plt.close("all")
    assert (
        main(
            [
                *command.split(),
                "--station-terms",
                "out/station_terms.csv",
                "--no-solve-station-terms",
                "--overwrite",
            ]
        )
        == 0
    )
    assert distances(jaxmse.load_result("out"), result.events.positions).max() < 2


@pytest.mark.slow
def test_reversed_channel_delay_and_knock_are_learnt_or_ignored():
    random = np.random.default_rng(0)
    events = {
        "positions": random.uniform([-150, -150, 550], [150, 150, 750], (5, 3)),
        "times": 0.5 + np.arange(5),
    }
    events |= {"faults": random.uniform([0, 40, -90], [360, 90, 90], (5, 3)), "magnitudes": np.full(5, -0.6)}
    recording = fullspace.recording(duration=6.5, **events)
    traces = recording.traces.reshape(9, 3, -1)
    traces[2, 2] *= -1
    traces[6] = np.roll(traces[6], 2, axis=-1)
    traces[1, :, 1200] += 20 * np.abs(traces).max()
    result = jaxmse.locate(dataclasses.replace(recording, calibrated=False), PROFILE, **BOX)
    assert distances(result, events["positions"]).max() < 15
    assert np.argwhere(result.station_terms.flipped).tolist() == [[2, 0]]
    assert result.station_terms.p_delays.argmax() == result.station_terms.s_delays.argmax() == 6
    assert np.isnan(result.table()["mw"]).all() and any("relative" in note for note in result.notes)


def test_noise_holds_no_event(tmp_path):
    result = jaxmse.locate(fullspace.recording(times=[], noise=1), PROFILE, **BOX)
    result.save(tmp_path)
    assert len(jaxmse.load_result(tmp_path).events) == 0


@pytest.mark.slow
def test_field_like_example_with_a_wrong_profile():
    recording, start, band, events, true = jaxmse.elastic_example()
    result = jaxmse.locate(recording, start, band=band, depth=(800, 1600), update_velocity=True)
    assert np.median(distances(result, events.positions)) < 40
    assert result.events.magnitudes == pytest.approx(events.magnitudes, abs=0.25)
    assert np.argwhere(result.station_terms.flipped).tolist() == [[5, 0]]

    def lag(profile):
        depths = np.linspace(0, 1200, 121)
        return np.mean(1 / np.interp(depths, profile.depth, profile.vs) - 1 / profile.at(depths))

    assert abs(lag(result.profile) - lag(true)) < abs(lag(start) - lag(true))


@pytest.mark.slow
def test_turned_tools_give_a_ring_until_a_shot_orients_them():
    recording = fullspace.recording(WELL, **BESIDE)
    traces, angles = (
        recording.traces.reshape(len(WELL), 3, -1),
        np.random.default_rng(0).uniform(0, 2 * np.pi, (len(WELL), 1)),
    )
    turned = (traces[:, 0] + 1j * traces[:, 1]) * np.exp(1j * angles)
    traces[:, 0], traces[:, 1] = turned.real, turned.imag
    recording = dataclasses.replace(recording, oriented=(False, False, True) * len(WELL))
    alone = jaxmse.locate(recording, PROFILE, **BOX)
    assert alone.table()["ambiguity"] == ["ring"] * 3
    assert np.hypot(*alone.events.positions.T[:2]) == pytest.approx(
        np.hypot(*BESIDE["positions"].T[:2]), abs=15
    )
    shot = jaxmse.Events(BESIDE["positions"][:1], [0.55])
    result = jaxmse.locate(recording, PROFILE, shots=shot, **BOX)
    assert distances(result, BESIDE["positions"]).max() < 20 and result.table()["shot"] == [1, 0, 0]


PATH = np.array([[0.0, -300, 0, 200], [400, -300, 0, 600], [1000, 300, 0, 600]])


def patch(traces, **attrs):
    coords = {
        "distance": 10.0 + 10 * np.arange(len(traces)),
        "time": np.datetime64("2024-03-05") + np.arange(traces.shape[1]) * np.timedelta64(5, "ms"),
    }
    attrs = {"data_type": "strain_rate", "data_units": "1/s", "gauge_length": 10.0} | attrs
    return dascore.Patch(data=traces, coords=coords, dims=("distance", "time"), attrs=attrs)


def test_aliases_circle_the_straight_leg_of_a_fibre_and_do_not_lean_into_its_bend():
    angles = np.linspace(0, np.pi / 2, 20)
    bend = np.c_[300 * angles, -300 * np.cos(angles), 0 * angles, 300 + 300 * np.sin(angles)]
    path = np.vstack([bend, [bend[-1, 0] + 600, 600, 0, 600]])
    laid = jaxmse.read_recording(patch(np.random.default_rng(0).standard_normal((104, 400))), fibre=path)
    medium = jaxmse.Problem(jaxmse.prepare(PROFILE, laid, **BOX | {"band": (10, 60)}), laid).survey
    aliases = medium.aliases(np.array([200.0, 120, 690]) - medium.origin) + medium.origin
    assert len(aliases) > 20 and aliases[:, 0] == pytest.approx(200, abs=0.5)
    assert np.hypot(aliases[:, 1], aliases[:, 2] - 600) == pytest.approx(150, abs=0.5)


@pytest.mark.slow
def test_fibre_in_one_plane_has_two_sides_until_a_region_settles_it():
    laid = jaxmse.read_recording(patch(np.ones((98, 10))), fibre=PATH)
    true = np.array([[60.0, 180, 690]])
    traces = fullspace.noisy(
        fullspace.strain_rate(laid.receivers, laid.directions, 10.0, positions=true, duration=2), 0.01
    )
    traces += 0.2 * np.abs(traces).max() * np.random.default_rng(1).standard_normal(traces.shape[1])
    both = jaxmse.locate(patch(traces), PROFILE, fibre=PATH, **BOX)
    assert both.table()["ambiguity"] == ["mirror"] and both.table()["sigma_y_m"][0] > 100
    assert sorted([both.events.positions[0, 1], both.events.alternatives[0, 1]]) == pytest.approx(
        [-180, 180], abs=5
    )
    one = jaxmse.locate(patch(traces), PROFILE, fibre=PATH, **BOX | {"region": (-300, 300, 0, 300)})
    assert distances(one, true).max() < 5 and "ambiguity" not in one.table()


@pytest.mark.parametrize(
    ("attrs", "path", "message"),
    [
        ({}, PATH[:2], "path covers only"),
        ({"gauge_length": None}, PATH, "gauge length"),
        ({"data_type": "", "data_units": "rad"}, PATH, "units are"),
    ],
)
def test_bad_fibre_is_named(attrs, path, message):
    with pytest.raises(jaxmse.InputError, match=message):
        jaxmse.read_recording(patch(np.ones((98, 10)), **attrs), fibre=path)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: jaxmse.VelocityProfile([0], [3000]), "Vs"),
        (lambda: jaxmse.VelocityProfile([0], [3000], vs=[3100]), "Vs"),
        (lambda: jaxmse.VelocityProfile([0, 50, 50], [1500, 1500, 3000], vs=[0, 0, 1700]), "fluid"),
        (lambda: jaxmse.VelocityModel(np.full((5, 5, 5), 3000.0), 100.0), "3-D grid with Vs"),
    ],
)
def test_model_that_cannot_carry_s_waves_is_refused(model, message):
    with pytest.raises(jaxmse.InputError, match=message):
        jaxmse.locate(fullspace.recording(), model(), **BOX)


@pytest.mark.slow
def test_converted_phases_that_the_waveforms_explain_are_no_event():
    profile = jaxmse.VelocityProfile([0, 500, 500], [2900, 2900, 4000], vs=[1500, 1500, 2300])
    event = jaxmse.Events([[150.0, 250, 1800]], [2.0], [3e8], tensors=jaxmse.double_couple([20], [75], [5]))
    places = np.random.default_rng(0).uniform([-2000, -2000, 0], [2000, 2000, 0], (49, 3))
    clean = jaxmse.simulate(
        profile, places, event, dt=0.004, duration=8, corner_frequency=60, max_frequency=60
    )
    recording = dataclasses.replace(clean, traces=fullspace.noisy(np.asarray(clean.traces), 0.002))
    result = jaxmse.locate(recording, profile, depth=(1650, 2600), band=(5, 50), solve_station_terms=False)
    assert result.events.times == pytest.approx([2.0], abs=0.01)

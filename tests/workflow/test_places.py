"""The same waves at another scale or above the mean ground, and their QuakeML in other programs' hands."""

import dataclasses
import io

import analytic
import live
import numpy as np
import obspy
import pyproj
import pytest
from obspy.io.quakeml.core import _validate

import jaxmse

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("places")]
VP, VS, DT, SAMPLES, BAND = 5200.0, 3000.0, 0.004, 1500, (4, 50)
PLAN = np.random.default_rng(3).uniform(-1500, 1500, (10, 2))
TENSOR = np.array([[0.96, 0.224, 0.168], [0.224, -0.614, -0.461], [0.168, -0.461, -0.346]])
SOURCE, TIME = np.array([50.0, -80, 1500]), 2.0
ROCK = jaxmse.VelocityProfile([0], [VP], vs=[VS], density=2700, qp=2e3, qs=2e3, free_surface=False)


def shaken(places, source):
    """Far-field ground velocity (station, east north up, sample) in uniform rock. z is depth."""
    frequencies = np.fft.rfftfreq(4 * SAMPLES, DT)
    turns, distances = 2j * np.pi * frequencies, np.linalg.norm(places - source, axis=1, keepdims=True)
    rays = (places - source) / distances
    along = rays * np.sum(rays @ TENSOR * rays, axis=1, keepdims=True)
    pulse = 1e9 * turns / (1 + 1j * frequencies / 30) ** 2 * np.exp(-((frequencies / 75) ** 8))
    spectra = sum(
        (pattern / (4 * np.pi * 2700 * speed**3 * distances))[..., None]
        * (pulse * np.exp(-turns * (TIME + distances / speed)))[:, None]
        for pattern, speed in ((along, VP), (rays @ TENSOR - along, VS))
    )
    motion = np.fft.irfft(spectra)[..., :SAMPLES] / DT * np.array([1, 1, -1])[:, None]
    return motion + np.random.default_rng(0).normal(0, 2e-8, motion.shape)


def in_rock(scale, earth=ROCK):
    places = np.pad(PLAN, ((0, 0), (0, 1)))
    recording = jaxmse.Recording(shaken(places, SOURCE), scale * DT, scale * places, component="all")
    box = {"region": scale * np.array([-500, 500, -500, 500]), "depth": (scale * 1000, scale * 2000)}
    return jaxmse.locate(recording, earth, band=np.divide(BAND, scale), **box), SOURCE[None]


def in_grid(scale):
    speeds = np.full((12, 17, 17), VP)
    origin = (-2000 * scale, -2000 * scale, -250 * scale)
    return in_rock(
        scale,
        jaxmse.VelocityModel(speeds, 250 * scale, origin=origin, vs=speeds * VS / VP, free_surface=False),
    )


def in_water(scale):
    recording = analytic.recording(noise=0.02)
    recording = dataclasses.replace(recording, dt=scale * recording.dt, receivers=scale * recording.receivers)
    return jaxmse.locate(
        recording, analytic.SPEED, band=np.divide(analytic.BAND, scale), depth=(100 * scale, 300 * scale)
    ), analytic.POSITIONS


@pytest.mark.parametrize("run", [in_rock, in_grid, in_water])
def test_laboratory_block_gives_the_same_catalogue(run, tmp_path):
    (field, truth), (block, _) = run(1.0), run(1e-4)
    block.save(tmp_path)
    rows, axes = live.rows_of(tmp_path / "events.csv"), "xyz" if truth.shape[1] == 3 else "xz"
    places, sigmas = (
        1e4 * np.array([[float(row[f"{kind}{axis}_m"]) for axis in axes] for row in rows])
        for kind in ("", "sigma_")
    )
    assert field.events.positions == pytest.approx(truth, abs=30)
    assert places == pytest.approx(field.events.positions, abs=2)
    assert sigmas == pytest.approx(np.sqrt(np.diagonal(field.events.covariances, axis1=1, axis2=2)), rel=0.1)
    assert [1e4 * float(row["time_s"]) for row in rows] == pytest.approx(field.events.times, abs=DT / 2)


@pytest.fixture(scope="module")
def volcano(tmp_path_factory):
    """An event 200 m above the stations' mean elevation. Their list has bare station codes."""
    folder, heights = tmp_path_factory.mktemp("volcano"), (3000 - 0.7 * np.linalg.norm(PLAN, axis=1)).round()
    source, stream = np.array([50, -80, -heights.mean() - 200]), obspy.Stream()
    for number, station in enumerate(shaken(np.column_stack([PLAN, -heights]), source)):
        for axis, trace in zip("ENZ", station):
            stream += obspy.Trace(trace, {"delta": DT, "starttime": obspy.UTCDateTime(2024, 3, 5)})
            stream[-1].id = f"ZZ.S{number}.00.HH{axis}"
    crs = "+proj=aeqd +lat_0=60 +lon_0=8 +datum=WGS84"
    sites = zip(*pyproj.Transformer.from_crs(crs, "EPSG:4326").transform(*PLAN.T), heights)
    rows = [
        f"S{number},{latitude:.8f},{longitude:.8f},{height},1"
        for number, (latitude, longitude, height) in enumerate(sites)
    ]
    (folder / "stations.csv").write_text(
        "\n".join(["station,latitude,longitude,elevation_m,sensitivity_counts_per_m_s", *rows])
    )
    recording = jaxmse.read_recording(stream, stations=folder / "stations.csv", component="all", crs=crs)
    earth = dataclasses.replace(ROCK, free_surface=True)
    result = jaxmse.locate(
        recording, earth, band=BAND, datum=0, depth=(-2800, -1500), region=(-500, 500, -500, 500)
    )
    result.save(folder / "first")
    jaxmse.load_result(folder / "first").save(folder / "out")
    assert _validate(str(folder / "out/events.xml"))
    return result, source, stream, obspy.read_events(folder / "out/events.xml")


def test_event_inside_a_volcano_is_above_the_stations_mean_elevation(volcano):
    result, source, *_ = volcano
    assert result.events.positions == pytest.approx(source[None], abs=40) and not result.events.on_edge.any()


def test_picks_have_their_traces_polarities_angles_and_delays(volcano):
    result, source, stream, (event,) = volcano
    picks, polarities = {pick.resource_id: pick for pick in event.picks}, []
    assert len(picks) > 10 and all(stream.select(id=one.waveform_id.id) for one in event.amplitudes)
    for arrival in event.origins[0].arrivals:
        pick = picks[arrival.pick_id]
        (trace,) = stream.select(id=pick.waveform_id.id)
        station, phase = result.station_names.index(trace.stats.station), "PS".index(arrival.phase)
        assert (trace.stats.channel == "HHZ") == (arrival.phase == "P")
        distance = np.linalg.norm(ray := result.station_places[station] - source)
        assert arrival.takeoff_angle == pytest.approx(np.degrees(np.arccos(ray[2] / distance)), abs=5)
        model_time = (
            np.linalg.norm(result.station_places[station] - result.events.positions[0]) / (VP, VS)[phase]
        )
        assert pick.time - event.origins[0].time == pytest.approx(
            model_time + arrival.time_correction + arrival.time_residual, abs=5e-4
        )
        if pick.polarity in ("positive", "negative"):
            polarities.append((pick.polarity == "positive") == (-ray[2] * (ray @ TENSOR @ ray) > 0))
    assert len(polarities) > 3 and all(polarities)


def test_other_programs_writers_take_the_catalogue(volcano, tmp_path):
    result, _, _, catalogue = volcano
    origin, sigmas = catalogue[0].origins[0], np.sqrt(np.diag(result.events.covariances[0]))
    assert origin.longitude_errors.uncertainty == pytest.approx(sigmas[0] / 55.8e3, rel=0.01)
    assert origin.latitude_errors.confidence_level == origin.depth_errors.confidence_level == 68.3
    catalogue.write(hypodd := io.StringIO(), format="HYPODDPHA")
    head, *lines = hypodd.getvalue().splitlines()
    assert [float(word) for word in head.split()[11:13]] == pytest.approx(
        [sigmas[:2].max() / 1e3, sigmas[2] / 1e3], abs=1e-3
    )
    catalogue.write(str(tmp_path / "nll"), format="NLLOC_OBS")
    observed = [line.split() for line in (tmp_path / "nll").read_text().splitlines() if "GAU" in line]
    assert len(observed) == len(lines) == len(catalogue[0].picks)
    assert {words[2] for words in observed if words[4] == "P"} <= {"Z", "HHZ"} and {"u", "d"} & {
        words[5] for words in observed
    }
    catalogue.write(str(tmp_path / "nordic"), format="NORDIC")
    (again,) = obspy.read_events(tmp_path / "nordic")
    times = [
        sorted(pick.time.timestamp for pick in one.picks if pick.phase_hint in "PS")
        for one in (again, catalogue[0])
    ]
    assert times[0] == pytest.approx(times[1], abs=0.006, rel=0) and again.origins[0].depth == pytest.approx(
        origin.depth, abs=50
    )

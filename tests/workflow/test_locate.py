import dataclasses

import analytic
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import AMPLITUDES, BAND, POSITIONS, RECEIVERS, TIMES, distances

import jaxmse


def test_finds_count_place_time_and_signature(survey):
    result = jaxmse.locate(analytic.recording(noise=0.02), survey)
    assert distances(result).max() < 2
    assert result.events.times == pytest.approx(TIMES, abs=1.5e-3)
    assert result.events.amplitudes == pytest.approx(AMPLITUDES, rel=0.15)
    assert (
        analytic.relative(
            result.signatures, AMPLITUDES[:, None] * analytic.ricker(result.times - TIMES[:, None])
        )
        < 0.2
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_the_traces_changes_only_amplitudes(survey, scale):
    recording = analytic.recording(noise=0.02)
    plain, scaled = (
        jaxmse.locate(dataclasses.replace(recording, traces=recording.traces * s), survey) for s in (1, scale)
    )
    assert distances(scaled, plain.events.positions).max() < 1e-3
    assert scaled.events.amplitudes / scale == pytest.approx(plain.events.amplitudes, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_holds_no_event(survey, seed):
    recording = analytic.recording([], [], [], noise=1, seed=seed)
    red = dataclasses.replace(recording, traces=recording.traces.cumsum(axis=1))
    assert len(jaxmse.locate(red if seed % 2 else recording, survey).events) == 0


def test_glitch_loud_and_dead_channels_are_not_events(survey):
    recording = analytic.recording(noise=0.02)
    size = np.abs(recording.traces).max()
    recording.traces[5, 330] += 30 * size
    recording.traces[9] += 5 * size * np.random.default_rng(1).standard_normal(450)
    recording.traces[14] = 3.0
    result = jaxmse.locate(recording, survey)
    assert distances(result).max() < 2.5
    assert "15 were dead" in result.notes[0] and "10" in result.notes[1]


def test_repeats_at_one_place_are_separate_events(survey):
    # One period apart, so that the survey's frequencies alone cannot tell them apart.
    result = jaxmse.locate(
        analytic.recording(POSITIONS[[0, 0]], [0.3, 0.3 + 2 / 3], [1, 0.8], noise=0.01), survey
    )
    assert distances(result, POSITIONS[[0, 0]]).max() < 2


@pytest.mark.parametrize(
    ("second", "time", "amplitude"),
    [([305, 270], 0.7, 0.3), ([450, 150], 0.4, 0.3), ([350, 130], 0.4, 1), ([380, 260], 0.7, 0.12)],
)
def test_neighbour_is_found_below_beside_and_just_after(survey, second, time, amplitude):
    positions = np.array([[250, 130], second])
    found = jaxmse.locate(
        analytic.recording(positions, [0.4, time], [1, amplitude], noise=0.003), survey
    ).events
    assert (
        len(found) == 2
        and np.linalg.norm(found.positions[:, None] - positions, axis=-1).min(axis=0).max() < 5
    )


@pytest.mark.parametrize(("x", "amplitude"), [(320, 0.8), (380, 1), (420, 1)])
def test_simultaneous_pair_is_not_read_above_and_below_its_middle(survey, x, amplitude):
    positions = np.array([[250, 130], [x, 130]])
    found = jaxmse.locate(
        analytic.recording(positions, [0.4, 0.4], [1, amplitude], noise=0.02), survey
    ).events
    assert found.positions[np.argsort(found.positions[:, 0])] == pytest.approx(positions, abs=3)


def test_mirror_image_in_a_bed_is_no_event_and_a_strong_one_is_less_than_certain(survey):
    weak, strong = (
        jaxmse.locate(analytic.recording([[300, 150], [300, 270]], [0.4, 0.4], [1, size], noise=0.01), survey)
        for size in (-0.15, -0.5)
    )
    assert distances(weak, [[300, 150]]).max() < 5
    first, *others = strong.events[np.argsort(strong.events.positions[:, 1])].probability
    assert first > 0.99 and all(probability < first for probability in others)


@pytest.mark.parametrize("amplitudes", [[1, 1, 1], [1, -1, 1], [-0.7, 1, 0.8]])
def test_three_simultaneous_events_in_a_row_come_out_as_three(survey, amplitudes):
    positions = np.array([[180, 170], [300, 170], [420, 170]])
    found = jaxmse.locate(analytic.recording(positions, [0.4] * 3, amplitudes, noise=0.02), survey).events
    found = found[np.argsort(found.positions[:, 0])]
    assert found.positions == pytest.approx(positions, abs=4)
    assert np.sign(found.amplitudes).tolist() == np.sign(amplitudes).tolist()


def test_reflector_that_the_model_lacks_makes_no_event(survey):
    model = analytic.uniform_model()
    velocity = np.where(model.grid.axis(0)[:, None] > 240, 2600, model.velocity)
    event = jaxmse.Events([[300, 150]], [0.4])
    recording = jaxmse.simulate(
        jaxmse.VelocityModel(velocity, 10.0),
        RECEIVERS,
        event,
        dt=0.004,
        duration=1.8,
        peak_frequency=15,
        snr_db=30,
    )
    assert distances(jaxmse.locate(recording, survey), event.positions).max() < 3


@pytest.mark.slow
def test_station_delays_widen_the_ellipses_or_are_solved_for(survey):
    clean, squares = analytic.recording(noise=0.01), []
    for delays in np.random.default_rng(0).normal(0, 0.006, (8, 24, 1)):
        turns = np.exp(-2j * np.pi * np.fft.rfftfreq(450, clean.dt) * delays)
        recording = dataclasses.replace(clean, traces=np.fft.irfft(np.fft.rfft(clean.traces) * turns))
        events = jaxmse.locate(recording, survey).events
        assert len(events) == 2
        squares += [
            miss @ np.linalg.solve(spread, miss)
            for miss, spread in zip(events.positions - POSITIONS, events.covariances)
        ]
    assert np.mean(np.less(squares, 4.605)) >= 0.6
    terms = jaxmse.locate(recording, survey, solve_station_terms=True).station_terms
    assert np.corrcoef(terms.p_delays, delays[:, 0])[0, 1] > 0.8


@pytest.mark.slow
def test_delays_that_hide_the_events_are_solved_for_unasked(survey):
    clean, delays = analytic.recording(noise=0.01), np.random.default_rng(1).normal(0, 0.016, (24, 1))
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(450, clean.dt) * delays)
    recording = dataclasses.replace(clean, traces=np.fft.irfft(np.fft.rfft(clean.traces) * turns))
    result = jaxmse.locate(recording, survey)
    assert len(result.events) == 2 and result.events.coherence.min() > 0.8
    assert np.corrcoef(result.station_terms.p_delays, delays[:, 0])[0, 1] > 0.8
    assert any("stations' delays" in note for note in result.notes)
    assert jaxmse.locate(recording, survey, solve_station_terms=False).station_terms is None
    assert jaxmse.locate(clean, survey).station_terms is None


def test_prepared_survey_serves_a_shuffled_subset_of_its_receivers(survey):
    receivers = RECEIVERS[np.random.default_rng(0).permutation(24)[:19]]
    assert distances(jaxmse.locate(analytic.recording(receivers=receivers), survey)).max() < 2
    with pytest.raises(jaxmse.InputError, match="not among those that were prepared"):
        jaxmse.locate(analytic.recording(receivers=receivers + 1), survey)


def test_utm_coordinates_lose_nothing(survey):
    origin, recording = np.array([6_021_345.678, 0.0]), analytic.recording()
    shifted = jaxmse.locate(
        dataclasses.replace(recording, receivers=RECEIVERS + origin),
        analytic.uniform_model(origin=origin),
        band=BAND,
    )
    assert distances(shifted, jaxmse.locate(recording, survey).events.positions + origin).max() < 1e-3


def test_geophones_on_hilly_ground_with_a_band_from_the_data():
    heights = 15 * np.sin(np.arange(24))
    ground = np.stack([RECEIVERS[:, 0], np.zeros(24)], axis=1)
    rows = [
        analytic.recording(
            POSITIONS[:1], TIMES[:1] + height / 2000, [1], receivers=ground[[row]], vertical=True
        ).traces[0]
        for row, height in enumerate(heights)
    ]
    result = jaxmse.locate(
        jaxmse.Recording(np.array(rows), analytic.DT, ground, component="vertical", heights=heights),
        2000.0,
        depth=(50, 300),
    )
    assert distances(result, POSITIONS[:1]).max() < 2
    assert result.events.amplitudes[0] > 0 and "Chose the band" in result.notes[0]


def test_receivers_in_wells():
    wells = np.array([[x, z] for x in (40.0, 560.0) for z in np.linspace(30, 300, 12)])
    assert (
        distances(
            jaxmse.locate(analytic.recording(receivers=wells), analytic.uniform_model(), band=BAND)
        ).max()
        < 2
    )


@pytest.mark.slow
def test_surface_echo_in_a_deep_well_is_not_an_event():
    model = jaxmse.VelocityModel(np.full((76, 41), analytic.SPEED), 10.0)
    receivers = np.array([[x, 12.0] for x in range(20, 400, 40)] + [[350.0, z] for z in range(100, 720, 40)])
    recording = analytic.recording([[120, 520]], [0.3], [1], receivers=receivers, duration=2.2, noise=0.003)
    result = jaxmse.locate(recording, model, band=BAND)
    assert distances(result, [[120, 520]]).max() < 1 and result.history[-1].misfit < 0.02


@pytest.mark.slow
def test_long_signature_is_recovered_when_given_room(survey):
    recording = analytic.recording(POSITIONS[[0, 0, 0]], [0.6, 0.75, 0.9], [0.6, 1, 0.6], duration=2.2)
    with pytest.raises(jaxmse.InputError, match="frequency_count of 46"):
        jaxmse.locate(recording, survey, signature_length=1.5)
    result = jaxmse.locate(
        recording, analytic.uniform_model(), band=BAND, signature_length=1.5, frequency_count=46
    )
    true = sum(a * analytic.ricker(result.times - t) for a, t in ((0.6, 0.6), (1, 0.75), (0.6, 0.9)))
    assert len(result.events) == 1 and analytic.relative(result.signatures[0], true) < 0.2


@pytest.mark.slow
def test_tensor_source_recovers_slip():
    recording = analytic.recording(tensor=np.array([[0.5, 0.5], [0.5, -0.5]]), noise=0.01)
    result = jaxmse.locate(recording, analytic.uniform_model(), band=BAND, source="tensor")
    assert distances(result).max() < 3
    assert result.events.tensors == pytest.approx(np.array([[0.5, -0.5, 0.5], [-0.5, 0.5, -0.5]]), abs=0.05)
    assert result.events.amplitudes == pytest.approx(np.abs(AMPLITUDES), rel=0.2)
    assert len(result.plot().axes) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"source_regularizer": jaxmse.L1()},
        {"source_regularizer": jaxmse.MinimaxConcave(), "coupling": "group"},
        {"source_regularizer": lambda x: jnp.sum(jnp.sqrt(1e-2 + (x * x.conj()).real))},
    ],
)
def test_parts_can_be_swapped(survey, options):
    default, swapped = (
        jaxmse.locate(analytic.recording(noise=0.02), survey, **chosen) for chosen in ({}, options)
    )
    assert distances(swapped).max() < 2 and np.abs(swapped.image - default.image).max() > 0.01


def test_events_come_from_the_image_and_its_peaks(survey):
    class Erasing:
        def prox(self, x, step):
            return 0 * x

    def left_half(image, wavelength):
        return [
            peak for peak in jaxmse.find_peaks(image, wavelength) if np.linalg.norm(peak - POSITIONS[0]) < 30
        ]

    recording = analytic.recording(noise=0.02)
    assert len(jaxmse.locate(recording, survey, source_regularizer=Erasing()).events) == 0
    assert distances(jaxmse.locate(recording, survey, peak_finder=left_half), POSITIONS[:1]).max() < 2


@pytest.mark.slow
def test_attenuation_is_undone_when_q_is_given():
    model, event = analytic.uniform_model(), jaxmse.Events(POSITIONS[:1], TIMES[:1])
    recording = jaxmse.simulate(
        model, RECEIVERS, event, dt=0.004, duration=1.4, peak_frequency=15, quality=15
    )
    with_q, without = (
        jaxmse.locate(recording, model, band=BAND, quality=q).events.amplitudes.max() for q in (15, None)
    )
    assert with_q == pytest.approx(1, abs=0.1) and without < 0.75


@pytest.mark.slow
def test_mean_source_as_printed_needs_the_origin_time_removed(survey):
    errors = []
    for time in 2 / 3, 0.74:
        options = jaxmse.AS_PRINTED | {"compensate": True, "max_iterations": 1}
        result = jaxmse.locate(analytic.recording(POSITIONS[:1], [time], [1]), survey, **options)
        assert any("AS_PRINTED" in note for note in result.notes)
        errors.append(np.linalg.norm(result.image_grid.points(result.image.argmax()) - POSITIONS[0]))
    assert errors[0] < 20 and errors[1] > 80


@pytest.mark.slow
def test_velocity_update_removes_part_of_a_false_anomaly():
    z, x = np.mgrid[0:330:10, 0:610:10]
    start = jaxmse.VelocityModel(2000 + 250 * np.exp(-((x - 280) ** 2 + (z - 90) ** 2) / 45**2), 10.0)
    states = []
    result = jaxmse.locate(
        analytic.recording(),
        start,
        band=BAND,
        update_velocity=True,
        max_iterations=4,
        tolerance=0,
        velocity_bounds=(1980, 2300),
        callback=states.append,
    )
    assert np.linalg.norm(result.model.velocity - 2000) < 0.9 * np.linalg.norm(start.velocity - 2000)
    assert result.history[-1].misfit < 0.5 * result.history[1].misfit
    assert result.model.velocity.min() >= 1980 and len(result.events) == 2
    assert [state.iteration for state in states] == [1, 2, 3, 4] and result.status == "reached max_iterations"


@pytest.mark.slow
def test_model_regularizer_shapes_the_update_and_a_shot_stays_in_place():
    z, x = np.mgrid[0:330:10, 0:610:10]
    start = jaxmse.VelocityModel(2000 + 250 * np.exp(-((x - 280) ** 2 + (z - 90) ** 2) / 45**2), 10.0)
    survey, shot = jaxmse.prepare(start, RECEIVERS, band=BAND), jaxmse.Events(POSITIONS[:1], [0.3])
    free, stiff = (
        jaxmse.locate(
            analytic.recording(),
            survey,
            update_velocity=True,
            max_iterations=2,
            shots=shot,
            model_regularizer=penalty,
        )
        for penalty in (jaxmse.BoundsOnly(), jaxmse.TotalVariation(1e3))
    )
    assert np.abs(np.diff(stiff.model_change)).sum() < 0.7 * np.abs(np.diff(free.model_change)).sum()
    assert free.table()["shot"] == [1, 0] and distances(free)[0] < 1e-3
    assert len(jaxmse.plot_update(free).axes) >= 3


@pytest.mark.slow
def test_right_model_is_not_updated_to_fit_noise(survey):
    result = jaxmse.locate(analytic.recording(noise=0.15), survey, update_velocity=True)
    assert result.status == "reached the noise level" and (result.model.velocity == 2000).all()


def test_ellipse_grows_with_noise_and_with_velocity_uncertainty(survey):
    def size(noise, error):
        return np.sqrt(
            jaxmse.locate(
                analytic.recording(noise=noise), survey, velocity_uncertainty=error
            ).events.covariances[0, 1, 1]
        )

    assert size(0.1, 0) / size(0.05, 0) == pytest.approx(2, rel=0.2)
    assert size(0.002, 0.04) / size(0.002, 0.02) == pytest.approx(2, rel=0.02)


def test_memory_budget_spills_to_disk_and_changes_nothing(survey):
    tight = jaxmse.prepare(analytic.uniform_model(), RECEIVERS, band=BAND, memory_gb=1.104)
    assert isinstance(tight.green.table, np.memmap)
    assert analytic.relative(tight.green.table, survey.green.table) < 1e-5


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"traces": np.zeros((24, 450))}, {}, "traces are empty"),
        ({"receivers": RECEIVERS * [2, 1]}, {}, "outside the model"),
        ({"receivers": RECEIVERS * [1, 0]}, {}, "free surface"),
        ({}, {"band": (5, 130)}, "Nyquist"),
        ({}, {"band": (30, 5)}, "lower and then its upper"),
        ({}, {"depth": (500, 900)}, "misses the model"),
        ({}, {"points_per_wavelength": 2}, "too high for a grid"),
        ({}, {"points_per_wavelength": 3000}, "too large"),
        ({}, {"coupling": "space"}, "choose one of"),
        ({}, {"source_regularizer": 3}, "no regularizer"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(jaxmse.InputError, match=message):
        jaxmse.locate(
            dataclasses.replace(analytic.recording(), **change),
            analytic.uniform_model(),
            **{"band": BAND, **options},
        )


def test_misspelt_option_is_not_ignored(survey):
    with pytest.raises(jaxmse.InputError, match="treshold"):
        jaxmse.locate(analytic.recording(), survey, treshold=0.1)
    with pytest.raises(TypeError, match="treshold"):
        jaxmse.locate(analytic.recording(), 2000.0, treshold=0.1)


def test_unconverged_green_functions_warn():
    with pytest.warns(jaxmse.ConvergenceWarning):
        jaxmse.prepare(analytic.uniform_model(), RECEIVERS, band=BAND, solver=HalfSolver())


@dataclasses.dataclass(frozen=True)
class HalfSolver(jaxmse.BlockTridiagonal):
    def solve(self, factors, sources):
        return super().solve(factors, sources) / 2


@pytest.mark.slow
def test_pair_without_noise_leaves_no_faint_ghosts(survey):
    positions = np.array([[250.0, 200], [350, 200]])
    recording = jaxmse.simulate(
        analytic.uniform_model(),
        RECEIVERS,
        jaxmse.Events(positions, [0.3, 0.3]),
        dt=0.004,
        duration=1.0,
        peak_frequency=15,
    )
    assert np.sort(jaxmse.locate(recording, survey).events.positions[:, 0]) == pytest.approx(
        [250, 350], abs=3
    )

"""What a result's event predicts, beside what was recorded."""

import dataclasses
from typing import Any

import numpy as np
from scipy import fft

from .._likelihood.terms import Calibration, with_terms
from .._plots.records import draw_record_section
from .._signal.noise import without_common_noise
from .._signal.tiling import Tiling
from .._types.errors import InputError
from .._types.events import term_factors
from .._types.findings import Findings
from .._types.recording import Recording
from .._types.skips import on_traces
from .elastic import elastic_medium
from .verticals import as_rays


def predicted(
    result: Findings, recording: Recording, index: int
) -> tuple[Recording, np.ndarray, np.ndarray, float]:
    """An event's stretch of an elastic record and its direct waves, in the band, their arrivals, and its
    start.
    """
    if result.events.magnitudes is None or result.settings["physics"] == "user":
        raise InputError(
            "plot_fit draws the events of an elastic run over their recording; for an acoustic one, "
            "use simulate and plot_gather."
        )
    if not -len(result.events) <= index < len(result.events):
        raise InputError(f"there are {len(result.events)} events, and no number {index}; they count from 0.")
    settings, event = result.settings, result.events[index]
    recording = as_rays(recording) if recording.directions is None else recording
    if result.frame is not None and result.frame.ground is not None:
        recording = recording.with_datum(result.frame.datum)
    earth, band = result.profile or result.model, tuple(settings["band"])
    medium = elastic_medium(earth, recording, band, depth=settings["depth"], region=settings["region"])
    layout, calibration = medium.layout, Calibration.neutral(medium)
    if result.station_terms is not None:
        calibration = with_terms(calibration, layout, medium.array, result.station_terms)
    linear, delays = (
        medium.linearise(event.positions - medium.origin, np.ones(6)),
        calibration.delays[:, layout.station],
    )
    origin = float(on_traces(result.skips, event.times))
    arrivals = origin + linear.arrivals + delays
    first = max(int((arrivals.min() - medium.span) / recording.dt), 0)
    traces = recording.traces[:, first : int((arrivals.max() + 1.5 * medium.span) / recording.dt)]
    part = medium.align(dataclasses.replace(recording, traces=traces, skips=()))
    traces = part.traces if part.gauge_length is None else without_common_noise(part.traces)
    tiling, count = Tiling(medium.frequencies), traces.shape[1]
    passed = fft.rfft(traces - traces.mean(axis=1, keepdims=True), 2 * count) * tiling.taper(
        fft.rfftfreq(2 * count, recording.dt)
    )

    moment = 2**0.5 * event.amplitudes / medium.term_scale * event.tensors * term_factors(3)
    source = tiling.taper(medium.frequencies) / (1 + 1j * medium.frequencies / event.corner_frequencies) ** 2
    waves = layout.turned(np.tensordot(moment, linear.response, 1), calibration.azimuths) * tiling.delays(
        origin + delays
    )
    waves = (
        waves.sum(axis=0)
        * source
        * (calibration.polarity * np.exp(calibration.gains)[layout.station])[:, None]
    )
    times = recording.dt * (first + np.arange(count))
    once = np.abs(times - arrivals.mean(axis=0)[:, None]) < tiling.period / 2
    fit = 2 / tiling.period * (waves @ tiling.delays(times).conj().T).real * once
    return (
        dataclasses.replace(part, traces=fft.irfft(passed)[:, :count]),
        fit,
        np.asarray(arrivals + event.times - origin),
        float(times[0] + event.times - origin),
    )


def plot_fit(result: Findings, recording: Recording, index: int = 0) -> Any:
    """A figure of event number `index`, from 0: the record in the band, with its fitted P and S over it.

    Sensors give a section for each component, in order of distance. A fibre gives an image.
    """
    return draw_record_section(*predicted(result, recording, index), result.events[index])

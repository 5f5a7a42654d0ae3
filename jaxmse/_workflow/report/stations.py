"""The report's table of stations, with a status for each."""

import math
from typing import Any

import numpy as np

from ..._types.findings import Findings
from ..._types.recording import Recording
from ..._types.skips import skipped_before
from .traces import Traces

# Noise is measured in so many stretches along the record, each of so many pulse widths.
STRETCHES, STRETCH = 7, 200
# A station's signal is measured on so many of the strongest events, for so many pulse widths from each phase.
STRONGEST, GATE = 10, 8
# It is deaf if none raises its amplitude by this factor, while the typical station's rises twice that.
DEAF = 1.7
# It has few picks below this share of the typical count, once that count is large enough to tell.
FEW, ENOUGH_PICKS = 0.25, 12


def stations_of(result: Findings, recording: Recording | None) -> tuple[tuple[str, ...], np.ndarray]:
    """The stations' names and places. A result of an earlier release has them only with its station terms."""
    if result.station_places is not None:
        with_terms = result.station_terms.names if result.station_terms else ()
        return result.station_names or with_terms, np.asarray(result.station_places)
    names = recording.names if recording else tuple(str(row + 1) for row in range(len(result.receivers)))
    places = dict(zip(names, recording.receivers if recording else result.receivers))
    return tuple(places), np.array(list(places.values()))


def _noise(traces: Traces) -> np.ndarray:
    """Each station's median absolute amplitude in the band, over its working channels."""
    recording, length = traces.recording, STRETCH * traces.pulse_width
    begins = np.linspace(0, max(recording.duration - length, 0), STRETCHES)
    stretches = [
        traces.around(begin, 0, length)[1] for begin in begins + skipped_before(recording.skips, begins)
    ]
    levels = np.concatenate([np.median(np.abs(values), axis=-1) for values in stretches])
    return np.ma.median(np.ma.masked_equal(levels, 0), axis=0).filled(np.nan)


def _signal_to_noise(result: Findings, traces: Traces) -> np.ndarray:
    """For each station, the amplitude on an event's arrivals over that just before them, at its best."""
    gate, ratios = GATE * traces.pulse_width, []
    for event in result.events[np.argsort(-result.events.snr)[:STRONGEST]]:
        due = event.traveltimes[..., None]
        times, values = traces.around(float(event.times), np.nanmin(due) - 4 * gate, np.nanmax(due) + gate)
        power = np.sum(values**2, axis=0)
        on_arrivals = ((times > due) & (times < due + gate)).any(axis=0)
        before = (times > due[0] - 4 * gate) & (times < due[0] - gate)
        signal, noise = (
            np.sum(power * own, axis=1) / np.maximum(own.sum(axis=1), 1) for own in (on_arrivals, before)
        )
        ratios.append(np.sqrt(np.divide(signal, noise, out=np.zeros_like(noise), where=noise > 0)))
    # A distant station may show only the very strongest, and be sound.
    best = np.max(ratios, axis=0)
    return np.where(best > 0, best, np.nan)


def _measured(result: Findings, traces: Traces | None) -> dict[str, np.ndarray]:
    """The columns that come from the picks and from the traces."""
    events, columns = result.events, dict[str, np.ndarray]()
    if events.onset_residuals is not None:
        columns |= dict(zip(("p_picks", "s_picks"), np.isfinite(events.onset_residuals).sum(axis=0)))
    if traces is not None:
        columns["noise"] = np.array([float(f"{level:.3g}") for level in _noise(traces)])
        if len(events) and events.traveltimes is not None:
            columns["signal_to_noise"] = _signal_to_noise(result, traces).round(1)
    return columns


def _faults(result: Findings, name: str, has_traces: bool) -> list[str]:
    """What keeps a station from being of any use."""
    health = result.station_health.get(name)
    if health is not None and health.dead == health.channels:
        return ["dead"]
    if health is not None and health.clock_error:
        return [f"clock {abs(health.clock_error):.3g} s {'late' if health.clock_error > 0 else 'early'}"]
    return [] if has_traces else ["no traces"]


def _warnings(result: Findings, names: tuple[str, ...], columns: dict[str, np.ndarray]) -> list[list[str]]:
    """For each station, what deserves a look."""
    signs = {}
    if "p_picks" in columns:
        picks = columns["p_picks"] + columns["s_picks"]
        signs["few picks"] = (picks < FEW * np.median(picks)) & (np.median(picks) >= ENOUGH_PICKS)
    if "signal_to_noise" in columns:
        ratios = columns["signal_to_noise"]
        signs["events barely show"] = (ratios < DEAF) & (np.median(np.nan_to_num(ratios)) > 2 * DEAF)
    if result.station_terms is not None:
        signs["reversed"] = result.station_terms.flipped.any(axis=1)
    warnings = [[sign for sign, holds in signs.items() if holds[row]] for row in range(len(names))]
    for name, own in zip(names, warnings):
        if (health := result.station_health.get(name)) is not None:
            counts = {"dead": health.dead, "loud": health.loud}
            own += [
                f"{count} of {health.channels} channels {what}" for what, count in counts.items() if count
            ]
    return warnings


def station_columns(
    result: Findings, names: tuple[str, ...], places: np.ndarray, traces: Traces | None
) -> dict[str, Any]:
    """A row for each station. Its `level` is "ok", "warning" or "fault", and its `status` says why."""
    measured = _measured(result, traces)
    has_traces = np.ones(len(names), bool) if traces is None else traces.has_station
    faults = [_faults(result, name, own) for name, own in zip(names, has_traces)]
    warnings = _warnings(result, names, measured)
    columns: dict[str, Any] = {
        "station": names,
        "status": ["; ".join(fault or warning) or "ok" for fault, warning in zip(faults, warnings)],
        "level": [
            "fault" if fault else "warning" if warning else "ok" for fault, warning in zip(faults, warnings)
        ],
    }
    # Below a millisecond's sampling, places and delays need more decimals.
    finer = max(-3 - math.floor(math.log10(result.dt)), 0)
    axes = "xz" if result.model.ndim == 2 else "xyz"
    columns |= {f"{axis}_m": values.round(1 + finer) for axis, values in zip(axes, places.T)}
    if (terms := result.station_terms) is not None:
        solved = {
            "p_delay_s": terms.p_delays.round(4 + finer),
            "s_delay_s": terms.s_delays.round(4 + finer),
            "gain": terms.gains.round(2),
            "azimuth_deg": terms.azimuths.round() % 360,
        }
        is_faulty = [bool(fault) for fault in faults]
        columns |= {name: np.where(is_faulty, np.nan, values) for name, values in solved.items()}
    return columns | measured

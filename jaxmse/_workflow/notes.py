"""Notes on what a run saw and chose, for the user."""

import math
from typing import Any

import numpy as np

from .._inversion.settings import Settings
from .._physics.protocol import Medium
from .._types.events import Events
from .._types.findings import Outcome
from .._types.recording import Recording
from .._types.skips import Skips, skipped_before
from .windows import Window

MOST_LISTED = 30
# Notes that begin so give events' numbers or times, which are wrong outside the windows that were searched.
OF_WINDOWS = "Events ", "Onsets place ", "Waves from beyond ", "Pulses, "


def listed(items: Any) -> str:
    """Distinct items as text, cut short if there are many."""
    items = list(dict.fromkeys(map(str, items)))
    more = f" and {len(items) - MOST_LISTED} more" if len(items) > MOST_LISTED else ""
    return ", ".join(items[:MOST_LISTED]) + more


def spike_notes(names: np.ndarray, outcomes: list[Outcome]) -> list[str]:
    counts = sum((part.spikes for part in outcomes if part.spikes is not None), np.zeros(len(names)))
    return [f"Channels {listed(names[counts > 0])} had bad samples, which were mended."] * bool(counts.any())


def ratio_notes(start: Medium, medium: Medium) -> list[str]:
    return [
        f"The onsets call for a Vp / Vs of about {medium.speed_ratio:.2f}, where the model has "
        f"{start.speed_ratio:.2f}. Its Vs was scaled to that; check the model."
    ]


def event_notes(events: Events) -> list[str]:
    ambiguity = np.zeros(len(events)) if events.ambiguity is None else events.ambiguity
    bounds = np.zeros(len(events)) if events.lower_bounds is None else events.lower_bounds
    groups = {
        "lie on the edge of the region searched, and may be beyond it": events.on_edge > 0,
        "have a mirror image on the other side of the sensors' plane that fits as well. Both sides "
        "are in the catalogue (other_x_m, other_y_m, other_z_m), and the ellipses span them; --region "
        "settles it": ambiguity == 1,
        "could lie anywhere on a ring about the line of sensors: only their range and depth are known, and "
        "their ellipses span the ring. Known azimuths, --shots or --region settle it": ambiguity == 2,
        "were clipped at every station, or have their corner below the frequencies that were recorded. Their "
        "magnitudes may be far too low": bounds > 0,
    }
    return [
        f"Events {listed(np.flatnonzero(rows) + 1)} {what}." for what, rows in groups.items() if rows.any()
    ]


def unlisted_notes(kept: np.ndarray, min_stations: int) -> list[str]:
    count = int(np.sum(~kept))
    return [f"Events with arrivals at under {min_stations} stations are not listed: {count}."] * bool(count)


def printed_notes(settings: Settings, period: float) -> list[str]:
    """Warnings for a run that uses the paper's own choices."""
    notes = []
    if not (settings.slide if settings.algorithm == "admm" else settings.verify):
        notes.append(
            "Every peak of the image is an event where it stands, as in the paper (AS_PRINTED). Nothing "
            "checks it against the traces, so events may be false or misplaced."
        )
    if settings.coupling == "mean":
        notes.append(
            f"The mean source focuses only events whose time is a multiple of {period:.4g} s; "
            "coupling='time' focuses any."
        )
    return notes


def method_notes(
    recording: Recording, medium: Medium, settings: Settings, events: Events, outcomes: list[Outcome]
) -> list[str]:
    notes = printed_notes(settings, medium.period)
    timed = 0 if events.by_onsets is None else int(events.by_onsets.sum())
    if timed:
        notes.append(
            f"Onsets place {timed} of the {len(events)} events, whose waveforms cannot be predicted, and "
            "first motions give their mechanisms."
        )
    if medium.name == "elastic" and len(events) > timed:
        complete = min(sum(part.complete for part in outcomes), len(events) - timed)
        notes.append(
            f"Events fitted with the complete elastic response: {complete}. With direct P and S waves: "
            f"{len(events) - timed - complete}."
        )
    if medium.moment and len(events) and not recording.calibrated:
        notes.append("The traces' units are unknown, so magnitudes are relative; give sensitivities for Mw.")
    return notes


def _among_arrivals(time: float, events: Events) -> bool:
    """Whether an event's own waves were crossing the array. Its reverberations can line up as a plane."""
    if events.traveltimes is None or not len(events):
        return False
    lags, traveltimes = time - events.times, events.traveltimes.reshape(len(events), -1)
    return bool(((lags > traveltimes.min(axis=1)) & (lags < traveltimes.max(axis=1))).any())


def distant_notes(
    parts: list[tuple[Window, Outcome]], dt: float, span: float, skips: Skips = ()
) -> list[str]:
    """Notes on distant waves and on pulses. A wave within a `span` of the one before is part of it."""
    waves = sorted(
        (window.first * dt + time, east, north)
        for window, part in parts
        for time, east, north in (() if part.distant is None else part.distant)
        if not _among_arrivals(time, part.events)
    )
    distant, pulses, digits = [], [], max(-1 - math.floor(math.log10(dt)), 1)
    for (time, east, north), before in zip(waves, [-np.inf, *(wave[0] for wave in waves)]):
        moment, slowness = f"{time + skipped_before(skips, time):.{digits}f} s", np.hypot(east, north)
        if not slowness:
            pulses.append(moment)
        elif time - before > span:
            azimuth = np.degrees(np.arctan2(-east, -north)) % 360
            distant.append(f"{moment} (from azimuth {azimuth:.0f}, at {1e-3 / slowness:.1f} km/s)")
    kinds = {
        "Waves from beyond the region, such as a distant earthquake's, crossed the array at": distant,
        "Pulses, such as a glitch's or a calibration's, came to all stations at once at": pulses,
    }
    return [f"{kind} {listed(times)}, and are not listed." for kind, times in kinds.items() if times]

"""The stations' terms that small steps cannot reach: skipped cycles, reversals, azimuths and site noise."""

from dataclasses import replace

import numpy as np

from .._likelihood.fitting import Fitted
from .._likelihood.forward import ForwardModel
from .._likelihood.objective import TAIL
from .._likelihood.terms import Calibration
from .._likelihood.unknowns import BEFORE
from .._signal.tiling import REDUNDANCY, phasors
from .._types.pytree import Array

# What a station must take from J to be reversed or turned, or to count as oriented: odds of 3000 to one.
JUMP, OVERSTATED = 8.0, 0.1
# So many onsets fix a delay to within a period. Beyond that, a poor match would only flee its arrival.
TIMED = 3
ANGLES = np.radians(np.arange(0, 360, 5))
# The spread of the logarithm of incoherent energy at a channel: from event to event, and from site to site.
EVENT_SPREAD, SITE_SPREAD = 0.7, 0.7


def _matches(forward: ForwardModel, found: Fitted, lags: Array) -> tuple[np.ndarray, np.ndarray]:
    """What each phase's waves take from J at some lags, in s, as (plain or turned, phase, channel, lag).

    Also returns the waves' own weighted energy at each channel, averaged over its azimuth.
    """
    fit, waves, traces, layout = found.fit, found.waves, forward.traces, forward.medium.layout
    gate = forward.gate_of(fit)
    residual, variance, live = (part[..., gate.tiles] for part in found.excerpt)
    variance = variance + fit.variance[..., gate.tiles]
    # The waves themselves count as misfit, or the channels that fit would drown one that is reversed.
    spread = TAIL * variance + np.abs(residual - fit.mean) ** 2 + np.abs(fit.mean) ** 2
    # A pair is weighed alike, so that turning it leaves its energy the same.
    precision = 2 * live * (TAIL + 1) / (spread + spread[layout.partner]) / REDUNDANCY
    weighed, precision = (
        np.array([traces.cut(values, start, gate.pulse_length) for start in waves.starts])
        for values in (residual * precision, precision)
    )
    plain = np.tensordot(forward.tensor(fit), waves.response, 1) * forward.coherent_source(fit, gate)[:, None]
    both = np.stack([plain, plain[:, layout.partner] * layout.turn[:, None]]).astype(weighed.dtype)
    spectra = np.tensordot(weighed, gate.synthesis.conj(), ([2, 3], [1, 2]))
    energy = (np.abs(np.tensordot(both, gate.synthesis, 1)) ** 2 * precision).sum(axis=(0, 1, 3, 4))
    matches = 2 * both.conj() * spectra @ phasors(np.outer(gate.omega, lags / traces.tiling.interval))
    return matches.real, energy / (1 + np.abs(layout.turn))


def align(forward: ForwardModel, fitted: list[Fitted], placed: list[bool]) -> Calibration:
    """Search each station's delays, azimuth and polarities for the best match over all events.

    Sensors of unknown azimuth are turned only by the events that are `placed` without them.
    """
    old, layout, tiling = forward.calibration, forward.medium.layout, forward.traces.tiling
    step = 0.1 / tiling.frequencies[-1]
    reach = int(min(3 * old.spreads[:-1].max(), forward.medium.span / 4) / step) + 1
    lags = step * np.arange(-reach, reach + 1)
    match, energy = np.zeros((2, *old.site.shape[:2], len(lags))), np.zeros(len(old.polarity))
    for found, orients in zip(fitted, placed):
        used, more = orients | (old.polarity != 0), _matches(forward, found, lags)
        match, energy = match + more[0] * used[:, None], energy + more[1] * used
    delays, azimuths, polarity = old.delays.copy(), old.azimuths.copy(), old.polarity.copy()
    is_timed = np.broadcast_to(old.onset_counts, delays.shape) >= TIMED
    for station, members in enumerate(layout.members):
        channels = np.flatnonzero(members)
        pair, rest = channels[layout.turn[channels] != 0], channels[layout.turn[channels] == 0]
        rest, unknown = rest[old.polarity[rest] != 0], (old.polarity[pair] == 0).any()
        angles = ANGLES if len(pair) else ANGLES[:1]
        level = np.zeros((2, len(angles), len(delays), len(lags)))
        if len(pair):
            # Reversing the second horizontal mirrors the pair.
            sides = np.einsum(
                "hc,ab,bpcl->hapl",
                [[1, 1], [1, -1]],
                np.c_[np.cos(angles), np.sin(angles)],
                match[:, :, pair],
            )
            level += sides
        upright = match[0][:, rest].sum(axis=1)
        prior = ((delays[:, station, None] + lags) / old.spreads[:-1, None]) ** 2 / 2
        scores = np.stack([level + upright, level - upright]) - prior
        scores[..., is_timed[:, station, None] & (np.abs(lags) * tiling.frequencies.mean() > 1)] = -np.inf
        # Evidence from strong events is overstated, as their tiles share errors. A reversal or a turn must
        # stand out in proportion.
        present = (upright - prior)[:, reach].sum()
        present += energy[pair].sum() / 2 if unknown else level[0, 0, :, reach].sum()
        jumps = np.arange(2)[:, None, None] + np.arange(2)[:, None] + (angles > 0) * (not unknown)
        costs = JUMP * jumps + OVERSTATED * abs(present) * (jumps > 0) * (not unknown)
        totals = scores.max(axis=-1).sum(axis=-1) - costs
        best = np.unravel_index(totals.argmax(), totals.shape)
        shifts = lags[scores[best].argmax(axis=-1)]
        # Small steps reach a shift of under a quarter of a period by themselves.
        is_jump = unknown or any(best) or np.abs(shifts).max() * tiling.frequencies.mean() > 0.25
        if not is_jump or totals[best] - present < (JUMP / 2 if unknown else 1):
            continue
        delays[:, station] += shifts
        polarity[rest] *= 1 - 2 * best[0]
        if len(pair):
            signs = np.where(polarity[pair] < 0, -1, 1)
            azimuths[station] = (azimuths[station] + angles[best[2]] + np.pi) % (2 * np.pi) - np.pi
            polarity[pair] = signs * [1, 1 - 2 * best[1]]
    return replace(old, delays=delays, azimuths=azimuths, polarity=polarity)


def site_terms(forward: ForwardModel, fitted: list[Fitted]) -> np.ndarray:
    """One scoring step for each channel's factor on incoherent energy, about that of channels like it."""
    old, stretch = forward.calibration.site, forward.gate.stretch
    pull, weight = np.zeros((2, *old.shape))
    for fit, _, waves, (residual, variance, live) in fitted:
        added, residual = fit.variance, residual.copy()
        residual[..., BEFORE : BEFORE + fit.mean.shape[-1]] -= fit.mean
        share, power = live * added / (variance + added), np.abs(residual) ** 2 / (variance + added)
        latest = (np.arange(stretch) - BEFORE > waves.arrivals[1:, :, None] - 2).sum(axis=0)
        mine = (latest == np.arange(len(old))[:, None, None])[:, :, None]
        score = (mine * (share * ((TAIL + 1) * power / (TAIL + power) - 1))).sum(axis=-1) / REDUNDANCY
        information = (mine * share**2).sum(axis=-1) * TAIL / (TAIL + 2) / REDUNDANCY
        trust = 1 / (1 + EVENT_SPREAD**2 * information)
        pull, weight = pull + trust * score, weight + trust * information
    aims = old + np.clip(pull / (weight + 1e-9), -2, 2)
    pooled, new = weight / (1 + SITE_SPREAD**2 * weight), np.zeros(old.shape)
    level = forward.medium.layout.turn != 0
    for kind in level, ~level:
        mean = (pooled * aims)[:, kind].sum(axis=1, keepdims=True) / (
            pooled[:, kind].sum(axis=1, keepdims=True) + 0.5
        )
        new[:, kind] = mean + SITE_SPREAD**2 * pooled[:, kind] * (aims[:, kind] - mean)
    # A factor common to all would only trade against the events' sizes.
    return new - np.sum(pooled * new) / (pooled.sum() + 1e-9)

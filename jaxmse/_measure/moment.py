"""The moment and the corner frequency, from Brune's spectrum with noise. docs/method.md has the model.

Noise is part of the model, so each event is measured by the frequencies at which it stands above that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .shaking import Shaking
from .spectra import Spectra, spectra_of

# Spreads of logarithms: of one band about the model, of one station's level, of a site's amplification, of a
# corner about that of a constant stress drop, and of what all stations share, such as the rock at the source.
BAND_SPREAD, STATION_SPREAD, SITE_SPREAD, CORNER_SPREAD, COMMON_SPREAD = 0.3, 0.4, 0.6, 0.6, 0.35
# A usual stress drop in Pa, and Brune's factor from it to the corner.
STRESS_DROP, BRUNE = 3e6, 0.49
# The share by which all stations' t* may be off together.
T_STAR_ERROR = 0.3
# The logarithms that are tried: of moments about a first guess, and of corners about the usual one.
MOMENTS, CORNERS = np.arange(-3, 6, 0.2), np.linspace(-3, 3, 13) * CORNER_SPREAD
# A plateau is seen if the corner is so many times the lowest frequency. Windows are stretched until it is.
PLATEAU, STRETCHES = 2.0, (1, 4, 16)
# A signal is clear at this many times the noise's amplitude.
CLEAR = 2.0
# The strongest so many events teach the sites.
MOST_EVENTS = 25


class Sites(NamedTuple):
    """What events' spectra share: the logarithm of each station's amplification, the t* that it adds in s,
    and the logarithm of moment times corner cubed, which stands for the stress drop.
    """

    gains: np.ndarray
    t_star: np.ndarray
    scaling: float

    def as_array(self) -> np.ndarray:
        return np.concatenate([self.gains, self.t_star, [self.scaling]])

    @classmethod
    def from_array(cls, values: np.ndarray) -> "Sites":
        gains, t_star = values[:-1].reshape(2, -1)
        return cls(gains, t_star, float(values[-1]))


class Size(NamedTuple):
    """The logarithms of moment and corner, their errors, and whether the moment is only a lower bound."""

    moment: float
    moment_sigma: float
    corner: float
    corner_sigma: float
    is_bound: bool


def _medians(spectra: Spectra, values: np.ndarray) -> np.ndarray:
    """Each band's median over the stations, or NaN where under half of them measured it."""
    measured = spectra.counts > 0
    enough = 2 * measured.sum(axis=0) > len(measured)
    medians = np.full(len(enough), np.nan)
    medians[enough] = np.nanmedian(np.where(measured, values, np.nan)[:, enough], axis=0)
    return medians


def _trusted(spectra: Spectra) -> Spectra:
    """Spectra without clipped stations, unless all are, and without any low bands that a filter has cut.

    No source's displacement falls towards low frequencies, so such a fall is the instruments'.
    """
    counts = spectra.counts * (~spectra.clipped | spectra.clipped.all())[:, None]
    rows = counts.any(axis=1)
    arrays = {
        name: getattr(spectra, name)[rows] for name in ("stations", "observed", "noise", "t_star", "clipped")
    }
    spectra = spectra._replace(counts=counts[rows], **arrays)
    if not rows.any():
        return spectra
    is_clear = _medians(spectra, spectra.observed - spectra.noise) > np.log(CLEAR)
    levels = _medians(spectra, spectra.observed)
    peak = int(np.where(is_clear, levels, -np.inf).argmax())
    if (levels[:peak] < levels[peak] - np.log(CLEAR)).any():
        spectra.counts[:, :peak] = 0
    return spectra


def _first_guess(spectra: Spectra) -> tuple[float, float]:
    """The logarithms of the level and the frequency at which the signal stands highest over the noise."""
    ratios = np.where(spectra.counts > 0, spectra.observed - spectra.noise, -np.inf)
    best, rows = ratios.argmax(axis=1), np.arange(len(ratios))
    return float(np.median(spectra.observed[rows, best])), float(np.median(np.log(spectra.frequencies[best])))


def _precisions(spectra: Spectra) -> np.ndarray:
    """Of the observed logarithms, which err by the model and by being means of few values."""
    return spectra.counts / (spectra.counts * BAND_SPREAD**2 + 0.5)


def _brune(frequencies: np.ndarray, corners: np.ndarray, t_star: np.ndarray) -> np.ndarray:
    """The logarithm of the spectrum of a unit moment, for the logarithm of its corner."""
    return -np.log1p((frequencies * np.exp(-corners)) ** 2) - np.pi * frequencies * t_star


def _with_noise(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The logarithm of the amplitude of both, from those of each. It is faster than `np.logaddexp`."""
    return np.maximum(signal, noise) + np.log1p(np.exp(-2 * np.abs(signal - noise))) / 2


def learn_sites(shakings: Sequence[Shaking]) -> Sites | None:
    """From a robust fit of the spectra of some events, the strongest first. None if none has any."""
    from scipy.optimize import least_squares

    events = [_trusted(spectra_of(shaking)) for shaking in shakings[:MOST_EVENTS]]
    if not (events := [spectra for spectra in events if spectra.counts.any()]):
        return None
    motion, count = shakings[0].motion, len(events)
    stations, width = len(motion.medium.layout.firsts), 1 / np.ptp(motion.medium.band)
    columns = []
    for number, one in enumerate(events):
        rows, bands = cells = np.nonzero(one.counts)
        values = one.frequencies[bands], one.t_star[rows], one.observed[cells], one.noise[cells]
        columns.append((number + 0 * rows, one.stations[rows], *values, np.sqrt(_precisions(one)[cells])))
    event, station, frequency, path, observed, noise, weights = map(np.concatenate, zip(*columns))
    levels, corners = np.transpose([_first_guess(one) for one in events])
    # Without units, the stress drop is known only from the events' own corners.
    usual = np.log(STRESS_DROP * (BRUNE * shakings[0].chords.speeds[1, 0, 0]) ** 3)
    usual = usual if motion.calibrated else np.median(levels + 3 * corners)
    t_star_spread, parts = (np.median(path) + width) / 2, np.cumsum([count, count, stations, stations])

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        moments, corners, gains, added, scaling = np.split(unknowns, parts)
        t_star = path + t_star_spread * added[station]
        signal = moments[event] + gains[station] + _brune(frequency, corners[event], t_star)
        off_scale = (corners - (scaling - moments) / 3) / CORNER_SPREAD
        priors = off_scale, gains / SITE_SPREAD, added, (scaling - usual) / (6 * CORNER_SPREAD)
        return np.concatenate([weights * (_with_noise(signal, noise) - observed), *priors])

    # Which unknowns each group of residuals depends on.
    by_event, by_station = sparse.eye(count, format="csr"), sparse.eye(stations, format="csr")
    pattern = sparse.bmat(
        [
            [by_event[event], by_event[event], by_station[station], by_station[station], None],
            [by_event, by_event, None, None, np.ones((count, 1))],
            [None, None, by_station, None, None],
            [None, None, None, by_station, None],
            [None, None, None, None, np.ones((1, 1))],
        ]
    )
    start = np.concatenate([levels, (usual - levels) / 3, np.zeros(2 * stations), [usual]])
    solved = least_squares(residuals, start, jac_sparsity=pattern, loss="soft_l1", ftol=1e-5, xtol=None).x
    *_, gains, added, scaling = np.split(solved, parts)
    return Sites(gains, t_star_spread * added, float(scaling[0]))


def _posterior(spectra: Spectra, sites: Sites) -> Size:
    """Over a grid of moments, corners and errors of t*, with each station's own level marginalised."""
    gains, t_star = sites.gains[spectra.stations, None], spectra.t_star + sites.t_star[spectra.stations]
    guess = _first_guess(spectra._replace(observed=spectra.observed - gains, noise=spectra.noise - gains))[0]
    corners, errors = (sites.scaling - guess) / 3 + CORNERS, np.array([-1.0, 0.0, 1.0])
    t_stars = t_star + T_STAR_ERROR * np.abs(t_star).mean() * errors[:, None]
    bands = spectra.counts.any(axis=0)
    shapes = _brune(spectra.frequencies[bands], corners[:, None, None, None], t_stars[..., None])
    observed, noise = (
        (one[:, bands] - gains - guess).astype(np.float32) for one in (spectra.observed, spectra.noise)
    )
    # As (moment, corner, error, station, band). Bands and stations err as Student's t of four degrees.
    signals = np.add.outer(MOMENTS, shapes).astype(np.float32)
    squares = (_with_noise(signals, noise) - observed) ** 2 * _precisions(spectra)[:, bands].astype(
        np.float32
    )
    misfits = 2.5 * np.log1p(squares / 4).sum(axis=-1)
    scatter = (1 + ((MOMENTS[:, None] - MOMENTS) / STATION_SPREAD) ** 2 / 4) ** -2.5
    likelihoods = np.exp(misfits.min(axis=(0, 1, 2)) - misfits.astype(float))
    by_station = np.tensordot(scatter / scatter.sum(axis=1, keepdims=True), likelihoods, 1)
    off_scale = (CORNERS + MOMENTS[:, None] / 3) / CORNER_SPREAD
    logs = np.log(by_station + 1e-300).sum(axis=-1) - (off_scale[..., None] ** 2 + errors**2) / 2
    weights = np.exp(logs - logs.max()).sum(axis=-1)
    weights /= weights.sum()

    def mean_and_spread(values: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
        mean = shares @ values
        return float(mean), float(np.sqrt(shares @ (values - mean) ** 2 + np.diff(values)[0] ** 2 / 12))

    moment, moment_sigma = mean_and_spread(guess + MOMENTS, weights.sum(axis=1))
    corner, corner_sigma = mean_and_spread(corners, weights.sum(axis=0))
    witnesses = (spectra.counts > 0).sum(axis=0)
    lowest = spectra.frequencies[witnesses >= witnesses.max() / 2].min()
    sigma = np.sqrt(moment_sigma**2 + COMMON_SPREAD**2 + SITE_SPREAD**2 / len(spectra.stations))
    is_bound = bool(spectra.clipped.any() or np.exp(corner) < PLATEAU * lowest)
    return Size(moment, float(sigma), corner, float(np.hypot(corner_sigma, CORNER_SPREAD / 2)), is_bound)


def size_of(shaking: Shaking, sites: Sites) -> Size | None:
    """From the shortest windows that show the plateau, or else the longest. None if there are none."""
    size = None
    for stretch in STRETCHES:
        spectra = _trusted(spectra_of(shaking, stretch))
        if not spectra.counts.any():
            break
        size = _posterior(spectra, sites)
        if not size.is_bound:
            break
    return size

"""How often the 90% ellipse holds the true position, over seeded trials on a small model.

Each trial has new noise. In the second experiment the earth also differs from the model, by a Gaussian field
of the stated size and correlation length. Recordings are simulated on a finer mesh than `locate` uses.
"""

import argparse

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.stats import chi2

import jaxmse

BAND, SPACING, LENGTH, ERROR = (5, 30), 10.0, 120.0, 0.02
RECEIVERS = np.stack([np.linspace(15, 785, 32), np.full(32, 12.0)], axis=1)
MODEL = jaxmse.VelocityModel(np.repeat(np.linspace(2000, 2500, 41)[:, None], 81, axis=1), SPACING)


def gaussian_field(random: np.random.Generator) -> np.ndarray:
    """Unit variance, and the covariance exp(-r^2 / (2 LENGTH^2))."""
    width = LENGTH / np.sqrt(2) / SPACING
    field = gaussian_filter(random.standard_normal((256, 256)), width, mode="wrap")
    return field[:41, :81] * 2 * np.sqrt(np.pi) * width


def trial(survey: jaxmse.Survey, seed: int, error: float, snr_db: float) -> tuple[float, float]:
    """The error in metres, and squared in standard deviations. Both are infinite for a wrong count."""
    random = np.random.default_rng(seed)
    event = jaxmse.Events([random.uniform([250, 200], [550, 330])], [0.3])
    earth = MODEL.with_velocity(MODEL.velocity * (1 + error * gaussian_field(random)))
    recording = jaxmse.simulate(
        earth,
        RECEIVERS,
        event,
        dt=0.004,
        duration=1.4,
        peak_frequency=15,
        max_frequency=35,
        snr_db=snr_db,
        noise_band=BAND,
        seed=seed,
    )
    found = jaxmse.locate(recording, survey, velocity_uncertainty=error, correlation_length=LENGTH).events
    if len(found) != 1:
        return np.inf, np.inf
    miss = found.positions[0] - event.positions[0]
    return float(np.linalg.norm(miss)), float(miss @ np.linalg.solve(found.covariances[0], miss))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--trials", type=int, default=100)
    count = arguments.parse_args().trials
    survey = jaxmse.prepare(MODEL, RECEIVERS, band=BAND)
    print("| errors | trials | one event found | median error (m) | inside the 90% ellipse |")
    print("|---" * 5 + "|")
    for name, error, snr_db in ("noise at 0 dB", 0.0, 0.0), ("2% velocity, noise at 10 dB", ERROR, 10.0):
        metres, squares = np.transpose([trial(survey, seed, error, snr_db) for seed in range(count)])
        print(
            f"| {name} | {count} | {np.isfinite(metres).sum()} | {np.median(metres):.1f} "
            f"| {np.mean(squares < chi2.ppf(0.9, 2)):.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

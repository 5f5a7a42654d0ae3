"""Where each source regularizer wins: what its first image resolves, before any event is fitted.

Two simultaneous events lie side by side in a uniform medium. They are resolved if the image has a peak within
a third of their separation, and at most 25 m, of each. Stray peaks are the others, at -10 dB.
"""

import itertools

import jax
import numpy as np
from common import print_row

import jaxmse

MODEL, BAND, DT = jaxmse.VelocityModel(np.full((41, 81), 2000.0), 10.0), (5, 35), 0.004
RECEIVERS = np.column_stack([np.arange(20.0, 790, 20), np.full(39, 12.0)])
SEPARATIONS, WEAKER = (200, 160, 130, 110, 90, 80, 70, 60, 50, 40), (0.7, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)
PLACES = np.array([[300.0 + offset, 250.0] for offset in (0, *SEPARATIONS)])
PENALTIES = {
    "Berhu()": jaxmse.Berhu(),
    "Berhu(transition=0.5)": jaxmse.Berhu(transition=0.5),
    "L1()": jaxmse.L1(),
    "L1(0.3)": jaxmse.L1(0.3),
    "ElasticNet()": jaxmse.ElasticNet(),
    "MinimaxConcave()": jaxmse.MinimaxConcave(),
}


def main() -> None:
    def simulated(amplitudes: np.ndarray) -> np.ndarray:
        events = jaxmse.Events(PLACES, np.full(len(PLACES), 0.3), amplitudes)
        return jaxmse.simulate(MODEL, RECEIVERS, events, dt=DT, duration=1.2, peak_frequency=16).traces

    singles, survey = (
        np.asarray(jax.vmap(simulated)(np.eye(len(PLACES)))),
        jaxmse.prepare(MODEL, RECEIVERS, band=BAND),
    )

    def judged(
        penalty: object, other: int, amplitude: float = 1, snr_db: float = 30, seed: int = 0
    ) -> tuple[bool, int]:
        traces = singles[0] + amplitude * singles[other]
        traces = traces + traces.std() * 10 ** (-snr_db / 20) * np.random.default_rng(seed).standard_normal(
            traces.shape
        )
        problem = jaxmse.Problem(survey, jaxmse.Recording(traces, DT, RECEIVERS), source_regularizer=penalty)
        peaks = jaxmse.find_peaks(jaxmse.image_source(problem, jaxmse.init(problem)).image, survey.wavelength)
        near = np.linalg.norm(peaks[:, None] - PLACES[[0, other]], axis=-1) < min(
            SEPARATIONS[other - 1] / 3, 25
        )
        return bool(near.any(axis=0).all()), int(np.sum(~near.any(axis=1)))

    print_row(
        "regularizer | least separation, m | weakest neighbour | resolved at -10 dB | stray peaks",
        heading=True,
    )
    for name, penalty in PENALTIES.items():
        apart = list(
            itertools.takewhile(
                lambda value, p=penalty: judged(p, SEPARATIONS.index(value) + 1)[0], SEPARATIONS
            )
        )
        weaker = list(itertools.takewhile(lambda value, p=penalty: judged(p, 1, value)[0], WEAKER))
        resolved, strays = np.mean([judged(penalty, 1, 0.7, -10, seed) for seed in range(8)], axis=0)
        print_row(
            f"`{name}`",
            min(apart, default="none"),
            min(weaker, default="none"),
            f"{resolved:.0%}",
            f"{strays:.1f}",
        )


if __name__ == "__main__":
    main()

"""Counting events in other geology: random catalogues in four pieces of a model, under four arrays.

The model is Marmousi II from the reference folder, or else random folded layers.

Each event is simulated once in the true model. Recordings mix them at random times and amplitudes, up to
three times apart, within two seconds. They are located in the model smoothed by 25 m, with no update.
"""

import jax
import numpy as np
from common import parser
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

import jaxmse

BAND, DT, SOURCES = (5, 40), 0.002, 12
LINE = np.arange(20.0, 1600, 20)
# The piece's first row and column, and the receivers.
SITES = {
    "flat layers, 79 receivers": (55, 150, [[x, 10] for x in LINE]),
    "dipping layers, 40 receivers": (46, 1250, [[x, 12] for x in LINE[::2]]),
    "faults, 27 receivers and a well": (
        70,
        950,
        [[x, 15] for x in LINE[::3]] + [[250, z] for z in range(80, 640, 40)],
    ),
    "deep and rough, 40 receivers": (150, 760, [[x, 20] for x in LINE[::2]]),
}


def site(whole: np.ndarray, row: int, column: int, receivers: np.ndarray, seed: int) -> str:
    random = np.random.default_rng(column + seed)
    true = jaxmse.VelocityModel(whole[row : row + 76, column : column + 161], 10.0)
    positions, peaks = random.uniform([450, 300], [1150, 650], (SOURCES, 2)), random.uniform(18, 28, SOURCES)

    def record(amplitudes: np.ndarray) -> np.ndarray:
        events = jaxmse.Events(positions, np.full(SOURCES, 0.2), amplitudes)
        options = {"dt": DT, "duration": 2.2, "peak_frequency": peaks, "max_frequency": 46}
        return jaxmse.simulate(true, receivers, events, **options).traces

    singles = np.asarray(jax.vmap(record)(np.eye(SOURCES)))
    survey = jaxmse.prepare(jaxmse.smooth_model(true, 25), receivers, band=BAND)
    length = singles.shape[-1]
    inside = np.abs(np.fft.rfftfreq(2 * length, DT) - np.mean(BAND)) <= np.ptp(BAND) / 2
    counts, errors = [], []
    for count in 1, 2, 3, 4, 6, 9:
        for snr_db in 60, 20, 10, 5:
            chosen, firsts = random.permutation(SOURCES)[:count], random.integers(100, 1000, count)
            traces = np.zeros((len(receivers), 2 * length))
            for single, first in zip(singles[chosen], firsts):
                traces[:, first : first + length] += random.choice([-1, 1]) * random.uniform(1, 3) * single
            noise = np.fft.irfft(np.fft.rfft(random.standard_normal(traces.shape)) * inside)
            traces += noise * traces.std() / noise.std() * 10 ** (-snr_db / 20)
            found = jaxmse.locate(jaxmse.Recording(traces, DT, receivers), survey).events
            metres = np.linalg.norm(positions[chosen, None] - found.positions, axis=-1)
            close = (metres < 40) & (np.abs(0.2 + DT * firsts[:, None] - found.times) < 0.03)
            pairs = linear_sum_assignment(np.where(close, metres, 1e6))
            errors += metres[pairs][close[pairs]].tolist()
            counts.append((count, len(found), close[pairs].sum()))
    wanted, reported, hits = np.transpose(counts)
    return (
        f"{np.sum((wanted == hits) & (reported == hits))} of {len(counts)} | {hits.sum()} of {wanted.sum()} "
        f"| {np.sum(reported - hits)} | {np.median(errors):.1f} | {max(errors):.0f}"
    )


def folded_layers() -> np.ndarray:
    """Beds 30 m thick that differ by 8%, on a gradient, folded more with depth."""
    random, rows = np.random.default_rng(0), np.arange(350)[:, None]
    bedding = rows + 1.5 * rows * gaussian_filter(random.standard_normal(1700), 50)
    return (1600 + 7 * rows) * (1 + 0.08 * random.standard_normal(300))[(bedding // 3).astype(int)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--shift", type=int, default=0, help="columns by which to move every piece")
    args = arguments.parse_args()
    whole = (
        folded_layers()
        if args.reference is None
        else np.load(args.reference / "data" / "marmousi2_vp_10m.npy")
    )
    print("| site | exact catalogues | events found | false | median error (m) | worst (m) |")
    print("|---" * 6 + "|")
    for name, (row, column, receivers) in SITES.items():
        print(
            f"| {name} | {site(whole, row, column + args.shift, np.array(receivers, float), args.seed)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

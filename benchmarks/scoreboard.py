"""Found, false, error, coverage and time on many short seeded records, by family and overall.

Decide changes on the default seed. `--held-out` is for reporting only: never tune on it.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import harsh
import jax
import numpy as np
import records
from common import print_row
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import jaxmse
from jaxmse._admm.shrinkage import magnitudes
from jaxmse._inversion import by_waveforms
from jaxmse._likelihood import catalogue
from jaxmse._locate import following, leads
from jaxmse._types.image import SourceImage


def back_projection(imaging, _):
    """The image of G^H d, with no inner loop."""
    source = np.einsum("fntr,fr->fnt", np.conj(imaging.columns), imaging.data) / imaging.data.shape[1]
    values = magnitudes(source, "time")
    return SourceImage(imaging.nodes, imaging.points, source, source, values, values)


TUNING_SEED, HELD_OUT_SEED = 1, 2
# Records of each family: in all, and in the daily subset.
FULL, DAILY = 17, 8
# Each mechanism: where it is used, its name there, and what takes its place.
MECHANISMS = {name: (following, name, lambda *_: None) for name in ("restart", "merge", "turn", "split")}
MECHANISMS["pair-price"] = catalogue, "pair_cost", lambda *_: 0.0
MECHANISMS["echo-screen"] = leads, "echo_ratio", lambda *_: 0.0
MECHANISMS["inner-loop"] = by_waveforms, "focus_with", back_projection
BINS = (0.0, 0.5, 0.7, 0.9, 0.99, 1.0)


def paired(positions, times, record):
    """The rows that are true events, one to one, and their errors of position."""
    errors = positions[:, None] - record.truth.positions
    lags = times[:, None] - record.truth.times
    costs = np.maximum(np.linalg.norm(errors, axis=-1) / record.within[0], np.abs(lags) / record.within[1])
    rows, columns = linear_sum_assignment(np.where(costs <= 1, costs, 1e6))
    close = costs[rows, columns] <= 1
    return rows[close], errors[rows[close], columns[close]]


def scored(record, events):
    """One record's figures, as plain numbers."""
    rows, errors = paired(events.positions, events.times, record)
    squares = np.einsum("ea,eab,eb->e", errors, np.linalg.inv(events.covariances[rows]), errors)
    # A release from before probabilities lists every row as certain.
    probabilities = getattr(events, "probability", np.ones(len(events)))
    return {
        "events": len(record.truth),
        "true": np.isin(np.arange(len(events)), rows).tolist(),
        "probability": probabilities.tolist(),
        "metres": np.linalg.norm(errors, axis=1).tolist(),
        "quantile": chi2.cdf(squares, errors.shape[1]).tolist(),
    }


def run(name, seed, number):
    record, start = (
        (harsh if name in harsh.FAMILIES else records).make(name, seed, number),
        time.process_time(),
    )
    events = jaxmse.locate(record.recording, record.model, **record.options).events
    return {"family": name, "number": number, "seconds": time.process_time() - start} | scored(record, events)


def joined(rows, key):
    return np.array([value for row in rows for value in row[key]], float)


def print_summary(label, rows):
    true, metres = joined(rows, "true"), joined(rows, "metres")
    print_row(
        label,
        len(rows),
        f"{true.sum():.0f} of {sum(row['events'] for row in rows)}",
        f"{(1 - true).sum():.0f}",
        f"{np.median(metres):.1f}" if len(metres) else "",
        f"{np.mean(joined(rows, 'quantile') < 0.9):.2f}" if len(metres) else "",
        f"{sum(row['seconds'] for row in rows):.0f}",
    )


def print_tables(rows):
    print_row("family | records | found | false | median m | covered | CPU s", heading=True)
    for name in dict.fromkeys(row["family"] for row in rows):
        print_summary(name, [row for row in rows if row["family"] == name])
    print_summary("all", rows)
    print()
    print_row("probability | rows | stated | true", heading=True)
    true, stated = joined(rows, "true"), joined(rows, "probability")
    bins = np.digitize(stated, BINS[1:-1])
    for number in np.unique(bins):
        inside = bins == number
        label = f"{BINS[number]}-{BINS[number + 1]}"
        print_row(label, inside.sum(), f"{stated[inside].mean():.2f}", f"{true[inside].mean():.2f}")
    false, doubted = true == 0, stated <= 0.9
    print(
        f"\nKeeping the rows above 0.9 removes {np.sum(false & doubted)} of {false.sum()} false ones, and "
        f"{np.sum(~false & doubted)} of {np.sum(~false)} true ones."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daily", action="store_true", help=f"{DAILY} records of each family, not {FULL}")
    parser.add_argument("--held-out", action="store_true", help="other geologies, arrays and events")
    parser.add_argument(
        "--harsh", action="store_true", help="the families of harsh.py in place of the usual ones"
    )
    parser.add_argument("--families", nargs="+", default=[""], help="those whose names hold any of these")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="each record's figures; a run resumes here")
    parser.add_argument(
        "--without", choices=MECHANISMS, help="turn one mechanism off, to see what it is worth"
    )
    args = parser.parse_args()
    if args.without:
        setattr(*MECHANISMS[args.without])
    jax.config.update("jax_compilation_cache_dir", str(records.CACHE / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.simplefilter("ignore", jaxmse.ConvergenceWarning)
    seed = HELD_OUT_SEED if args.held_out else TUNING_SEED
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    rows = []
    families = harsh.FAMILIES if args.harsh else records.FAMILIES
    for name in [name for name in families if any(part in name for part in args.families)]:
        for number in range(DAILY if args.daily else FULL):
            key = f"{name}, {seed}, {number}, {args.without}"
            if key not in kept:
                kept[key] = run(name, seed, number)
                if args.keep:
                    args.keep.write_text(json.dumps(kept))
            rows.append(kept[key])
    print_tables(rows)


if __name__ == "__main__":
    main()

"""Algorithm 1 on P-SV waves, which finite differences in time simulate in rough models, at 10 dB."""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import solid
from common import print_row

import jaxmse

BAND = (3, 22)


def matched(found: jaxmse.Events, truth: jaxmse.Events) -> tuple[np.ndarray, np.ndarray]:
    """For each true event, the metres to the nearest row within 0.1 s, and the degrees to its tensor."""
    distances = np.linalg.norm(found.positions - truth.positions[:, None], axis=-1)
    distances[np.abs(found.times - truth.times[:, None]) > 0.1] = np.inf
    return distances.min(axis=1), solid.angles_between(found.tensors[distances.argmin(axis=1)], truth.tensors)


def overlapping(seeds: list[int]) -> None:
    print_row("seed", "rows", "worst m", "quarter wavelength, m", "worst degrees", heading=True)
    for seed in seeds:
        model, truth, recording = solid.overlapping(seed)
        found = jaxmse.locate(recording, solid.smoothed(model, 30), band=BAND, algorithm="admm").events
        metres, degrees = matched(found, truth)
        figures = metres.max(), model.vs.min() / BAND[1] / 4, degrees.max()
        print_row(seed, len(found), *(f"{value:.1f}" for value in figures))


def update(seeds: list[int]) -> None:
    print_row("seed", "rows", "median m", "Vp", "Vs", "whole Vp", "whole Vs", "iterations", heading=True)
    for seed in seeds:
        model, truth, recording = solid.in_turn(seed)
        start = solid.smoothed(model, 150)
        result = jaxmse.locate(recording, start, band=BAND, algorithm="admm", update_velocity=True)
        ratios = [solid.error_ratios(result.model, start, model, events) for events in (truth, None)]
        median = np.median(matched(result.events, truth)[0])
        cells = (f"{ratio:.2f}" for ratio in np.ravel(ratios))
        print_row(seed, len(result.events), f"{median:.1f}", *cells, len(result.history))


def _iteration_cost(records: Callable[..., Any], seed: int) -> tuple[float, float]:
    """The seconds of a compiled iteration with its model step, and the peak GB of this process."""
    model, _, recording = records(seed, shape=(100, 200), stations=40)
    ends: list[float] = []
    options = {"update_velocity": True, "low_iterations": 0, "max_iterations": 3, "tolerance": 0}
    jaxmse.locate(
        recording,
        solid.smoothed(model, 30),
        band=BAND,
        algorithm="admm",
        callback=lambda _: ends.append(time.perf_counter()),
        **options,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return ends[1] - ends[0], peak


def cost(seeds: list[int]) -> None:
    print_row("200 x 100 nodes, 40 stations", "s an iteration", "GB", heading=True)
    for name, records in ("three events at once", solid.overlapping), ("16 in turn", solid.in_turn):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            seconds, peak = fresh.apply(_iteration_cost, (records, seeds[0]))
        print_row(name, f"{seconds:.0f}", f"{peak:.1f}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (overlapping, update, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3])
    arguments = parser.parse_args()
    tables[arguments.table](arguments.seeds)

"""Algorithm 1's velocity update against the default joint one, from poor starting models.

The records are the scoreboard's, with five events or more in faulted beds.
"""

import time

import numpy as np
import records
from common import print_row
from scoreboard import TUNING_SEED, paired

import jaxmse

STARTS = {
    "smoothed by 100 m": lambda model: jaxmse.smooth_model(model, 100.0),
    "3% too fast": lambda model: jaxmse.VelocityModel(1.03 * model.velocity, model.spacing),
}
WAYS = {
    "search, no update": {},
    "search, joint update": {"update_velocity": True},
    "admm, no update": {"algorithm": "admm"},
    "admm, six iterations": {"algorithm": "admm", "update_velocity": True, "max_iterations": 6},
}
RECORDS = 2


def main():
    cases = [records.make("acoustic, crowded", TUNING_SEED, number) for number in range(RECORDS)]
    print_row("start | way | found | false | median m | last misfit over first | s", heading=True)
    for name, spoiled in STARTS.items():
        options = {"band": records.ACOUSTIC_BAND, "depth": (80, 420), "frequency_count": 25}
        surveys = [jaxmse.prepare(spoiled(case.model.model), case.recording, **options) for case in cases]
        for way, settings in WAYS.items():
            errors, listed, ratios, start = [], 0, [], time.perf_counter()
            for case, survey in zip(cases, surveys):
                result = jaxmse.locate(case.recording, survey, **settings)
                errors += list(paired(result.events.positions, result.events.times, case)[1])
                listed += len(result.events)
                ratios.append(result.history[-1].misfit / result.history[0].misfit)
            print_row(
                name,
                way,
                f"{len(errors)} of {sum(len(case.truth) for case in cases)}",
                listed - len(errors),
                f"{np.median(np.linalg.norm(errors, axis=1)):.1f}",
                f"{np.mean(ratios):.2f}" * ("update_velocity" in settings),
                f"{time.perf_counter() - start:.0f}",
            )


if __name__ == "__main__":
    main()

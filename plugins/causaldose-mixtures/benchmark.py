"""Time a joint shift of 20 exposures in 10,000 rows, beside an ordinary fit to the same columns."""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from causaldose_mixtures import JointShift, Mixture

import causaldose as cd

SCENARIO, ROWS = Mixture(20), 10_000
MOST_TIMES, MOST_MEGABYTES = 5, 1000
COMMON = {"outcome": "y", "rng": 0, "n_jobs": 1, "progress": False}


def table(n: int) -> pd.DataFrame:
    sample = SCENARIO.draw(n, np.random.default_rng(0))
    columns = pd.DataFrame(sample.covariates, columns=sample.covariate_names)
    return columns.assign(x1=sample.dose, y=sample.outcome)


def joint_shift(data: pd.DataFrame) -> None:
    shift = JointShift(SCENARIO.exposures, multiply=0.8)
    cd.estimate(data, shift, covariates=["w0", "w1", "w2"], **COMMON)


def ordinary_fit(data: pd.DataFrame) -> None:
    cd.fit(data, exposure="x1", covariates=list(data.columns.drop(["x1", "y"])), **COMMON)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.OverlapWarning)  # of the ordinary fit's curve
    seconds = []
    for work in (joint_shift, ordinary_fit):
        work(table(1000))  # loads the libraries
        data, start = table(ROWS), time.process_time()
        work(data)
        seconds.append(time.process_time() - start)
        if work is joint_shift:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    times = seconds[0] / seconds[1]
    print(f"Joint shift: {seconds[0]:.1f} s of CPU time, and {megabytes:.0f} MB at the peak.")
    print(f"Ordinary fit: {seconds[1]:.1f} s. The ratio is {times:.1f}.")
    sys.exit(times > MOST_TIMES or megabytes > MOST_MEGABYTES)

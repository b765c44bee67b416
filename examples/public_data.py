"""Analyze four public data sets over five seeds, for comparison with their published analyses.

NHEFS comes from the package causaldata, and is analyzed as in program 12.4 of Hernán and Robins's
"Causal Inference: What If". Give the folder that holds the other three:

- blood_lead.csv: the CDC's NHANES III, as prepared in Noah Greifer's R package adrftools, whose
  README has the published curve.
- job_corps.csv: the Job Corps study, from Colangelo and Lee's repository
  Double-ML-Continuous-Treatment, which has their lasso estimates.
- pm25_counties.csv: US counties from Wyatt et al. (2020), by way of Yikun Zhang's repository
  npDoseResponse. Zhang, Chen and Giessing find that mortality rises with PM2.5.

tests/test_public_data.py has the published values, and checks that the bands hold them.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from causaldata import nhefs_complete

import causaldose as cd

Analysis = tuple[dict[str, Any], list[float]]  # the options of cd.fit, and the doses to show

NHEFS = "sex race education exercise active age wt71 smokeintensity smokeyrs"
LEAD = "Age Male Race PIR Enough_Food Smoke_in_Home Smoke_Pregnant NICU"


def analyses(folder: Path) -> dict[str, Analysis]:
    """Each analysis, by name."""
    people = nhefs_complete.load_pandas().data
    nhefs = {
        "data": people[people["smokeintensity"] <= 25],
        "outcome": "wt82_71",
        "exposure": "smkintensity82_71",
        "covariates": NHEFS.split(),
    }
    children = cd.read_table(folder / "blood_lead.csv")
    lead = {"data": children, "outcome": "Math", "exposure": "logBLL", "covariates": LEAD.split()}
    trainees = cd.read_table(folder / "job_corps.csv")
    jobs = {"data": trainees, "outcome": "y", "exposure": "d", "covariates": _after(trainees, "d")}
    counties = cd.read_table(folder / "pm25_counties.csv")
    counties["state"] = counties["FIPS"] // 1000
    social = _after(counties, "CMR")[:8]
    air = {
        "data": counties,
        "outcome": "CMR",
        "exposure": "PM2.5",
        "covariates": ["lng", "lat", *social],
    }
    return {
        "NHEFS": (nhefs, [-20, -10, 0, 10, 20]),
        "blood lead": (lead, [0, 0.5, 1, 1.5, 2]),
        "blood lead, weighted": (lead | {"weights": "MEC_wt"}, [0, 0.5, 1, 1.5, 2]),
        "Job Corps": (jobs, [160, 480, 800, 1120, 1600]),
        "PM2.5": (air, [4, 6, 8, 10]),
        "PM2.5, clustered": (air | {"cluster": "state"}, [4, 6, 8, 10]),
    }


def _after(table: Any, column: str) -> list[str]:
    return list(table.columns[table.columns.get_loc(column) + 1 :])


def main(folder: Path) -> None:
    """Print seed 0's findings, and the range of the flat null's p-value over five seeds."""
    warnings.simplefilter("ignore", cd.CausalDoseWarning)  # printed below, once
    for name, (options, doses) in analyses(folder).items():
        fit = cd.fit(**options, rng=0)
        others = [cd.fit(**options, rng=seed).test().pvalue for seed in range(1, 5)]
        pvalues = [fit.test().pvalue, *others]
        print(f"\n{name}: n = {fit.n:,}; linear p = {fit.test(null='linear').pvalue:.4f}")
        print(f"flat p = {pvalues[0]:.4f}; five seeds {np.min(pvalues):.4f} to {max(pvalues):.4f}")
        slope, anyone = fit.average_slope(), fit.test(null="no-effect").pvalue
        print(f"slope {slope.estimate:.2f} ({slope.lower:.2f} to {slope.upper:.2f})")
        print(f"no-effect p = {anyone:.4f}")
        print(fit.band(target="curve", at=doses).to_frame().round(2).to_string(index=False))
        print(*fit.warnings, sep="\n", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

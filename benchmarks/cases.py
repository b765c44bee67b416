"""The benchmark's workloads, which return elapsed seconds.

As a program, it answers requests from `workers.py`. It also runs on release 0.3.0, so a workload
imports anything newer by itself.
"""

import contextlib
import functools
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import causaldose as cd
from causaldose.plugin import resolve

Figures = dict[str, float]


def timed(
    work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """Seconds, which are elapsed ones by default, and the result."""
    start = clock()
    result = work()
    return clock() - start, result


def median_time(work: Callable[[], Any], runs: int = 7) -> float:
    """Median seconds, after one run that does the imports."""
    work()
    return float(np.median([timed(work)[0] for _ in range(runs)]))


def paper_data(n: int) -> dict[str, Any]:
    """The paper's setting 2, as options of `fit`."""
    sample = resolve("scenario", "setting-2").value.draw(n, np.random.default_rng(0))
    return {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}


def wide_data(n: int) -> dict[str, Any]:
    """Ten covariates, with enough structure that the trees earn weight in the stack."""
    rng = np.random.default_rng(0)
    w = rng.standard_normal((n, 10))
    dose = 0.4 * w[:, 0] + 0.3 * np.sin(w[:, 1]) + rng.standard_normal(n)
    outcome = 0.1 * np.sin(dose) + w[:, 0] + w[:, 1] * w[:, 2] + (w[:, 3] > 0)
    return {"outcome": outcome + rng.standard_normal(n), "exposure": dose, "covariates": w}


def binary_data(n: int) -> dict[str, Any]:
    """The same, with an event in about half of the rows."""
    data = wide_data(n)
    return data | {"outcome": data["outcome"] > 0.5}


def censored_data(n: int, *, binary: bool = False) -> dict[str, Any]:
    """The same rows as times, of which 35% are censored. `binary` counts those as survivors."""
    data, rng = wide_data(n), np.random.default_rng(1)
    time = rng.exponential(np.exp(0.7 - 0.5 * data["outcome"]))
    lost = rng.exponential(np.exp(0.4 - 0.3 * data["exposure"] - 0.3 * data["covariates"][:, 0]))
    if binary:
        return data | {"outcome": time <= np.minimum(lost, 1)}
    outcome = cd.TimeToEvent(time=np.minimum(time, lost), event=time <= lost, horizon=1)
    return data | {"outcome": outcome}


DATA: dict[str, Callable[[int], dict[str, Any]]] = {
    "paper": paper_data,
    "wide": wide_data,
    "binary": binary_data,
    "censored": censored_data,
    "censored as binary": functools.partial(censored_data, binary=True),
    "weights": lambda n: wide_data(n) | {"weights": np.random.default_rng(1).uniform(0.3, 3, n)},
    "clusters": lambda n: wide_data(n) | {"cluster": np.arange(n) // 5},
    "panel": lambda n: wide_data(n) | {"fixed_effects": np.arange(n) // 5},
}
LINEAR = {"outcome_learner": "glm", "exposure_learner": "normal", "repeats": 1}


@contextlib.contextmanager
def learning() -> Iterator[list[float]]:
    """Collect the seconds in which learners are fitted and predict."""
    spent: list[float] = []
    if (crossfit := sys.modules.get("causaldose.engine.crossfit")) is None:  # as in 0.3.0
        yield spent
        return

    def counted(work: Callable[..., Any], *args: Any) -> Any:
        seconds, result = timed(lambda: work(*args))
        spent.append(seconds)
        return result

    plain = {name: getattr(crossfit, name) for name in ("predict", "density_ratio")}
    vars(crossfit).update({name: functools.partial(counted, x) for name, x in plain.items()})
    try:
        yield spent
    finally:
        vars(crossfit).update(plain)


def analysis(kind: str, n: int, n_jobs: int = 1, **options: Any) -> Figures:
    """A fit, its test and its band."""
    data = DATA[kind](n)
    with learning() as spent:
        seconds, fit = timed(lambda: cd.fit(**data, **options, n_jobs=n_jobs, rng=0))
    figures = {"fit": seconds, "test": timed(fit.test)[0], "band": timed(fit.band)[0]}
    return figures | {"total": sum(figures.values()), "learners": sum(spent)}


@functools.cache
def _linear_fit(kind: str, n: int) -> cd.Fit:
    return cd.fit(**DATA[kind](n), **LINEAR, n_jobs=1, rng=0)


def questions(kind: str, n: int, **how: Any) -> Figures:
    """A test and a band with the components in `how`, given a fit."""
    fit = _linear_fit(kind, n)
    return {"total": timed(lambda: (fit.test(**how), fit.band(**how)))[0]}


def with_mgcv(n: int) -> Figures:
    """mgcv's additive model, test and simultaneous band, on the data of 10 covariates."""
    data, script = wide_data(n), Path(__file__).with_name("mgcv_band.R")
    table = np.column_stack([data["outcome"], data["exposure"], data["covariates"]])
    header = ",".join(["y", "a", *(f"w{j}" for j in range(10))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        np.savetxt(path, table, delimiter=",", header=header, comments="")
        done = subprocess.run(["Rscript", script, path], check=True, stdout=subprocess.PIPE)
    return {"total": float(done.stdout)}


def write_csv(path: str, n: int) -> Figures:
    """A clean file: an outcome, a dose and three covariates in full, a count and a category."""
    import pandas as pd

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((n, 5)), columns=["y", "a", "w1", "w2", "w3"])
    table["age"], table["region"] = rng.integers(18, 90, n), rng.choice(["north", "south"], n)
    table.to_csv(path, index=False)
    return {"size": Path(path).stat().st_size / 2**20}


def read_csv(path: str) -> Figures:
    """With all of the package's checks."""
    return {"total": timed(functools.partial(cd.read_table, path))[0]}


def read_with_pandas(path: str) -> Figures:
    """With floats that are read exactly, as ours are."""
    import pandas as pd

    return {"total": timed(lambda: pd.read_csv(path, float_precision="round_trip"))[0]}


def against_comparators(n: int) -> Figures:
    """Our test and band and the plugin's, on one default fit. Both bands are of the curve."""
    from causaldose_comparators import Drdr, LocalLinear

    data = paper_data(n)
    seconds, fit = timed(lambda: cd.fit(**data, n_jobs=1, rng=0))
    band = functools.partial(fit.band, target="curve")
    return {
        "fit": seconds,
        "test": timed(fit.test)[0],
        "drdr": timed(lambda: fit.test(method=Drdr()))[0],
        "band": timed(band)[0],
        "local-linear": timed(lambda: band(method=LocalLinear()))[0],
    }


def for_a_paper(n: int, is_binary: bool) -> Figures:
    """The fit, and then the regression, both tables and both doses, in processor seconds."""
    data = binary_data(n) if is_binary else wide_data(n)
    fitting, fit = timed(lambda: cd.fit(**data, n_jobs=1, rng=0), time.process_time)
    compared = {"target": "odds-ratio" if is_binary else "contrast", "reference": "median"}

    def answers() -> None:
        fit.band(method="regression", **compared)
        fit.by_dose(**compared)
        fit.covariates_by_dose()
        fit.target_dose(change=0.1, reference="median")
        fit.best_dose("lowest")

    return {"fit": fitting, "answers": timed(answers, time.process_time)[0]}


def against_doubleml(n: int, pairing: str) -> Figures:
    """The average slope from the arrays, beside `DoubleMLPLR`, in seconds of processor time.

    Both split once, into five folds. "plain" is the same estimator as DoubleML's, and "corrected"
    adds our default second-order step.
    """
    import doubleml
    from lightgbm import LGBMRegressor
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.linear_model import LinearRegression

    # The forest is small, so that 100,000 rows take seconds. A larger one only hides our own time.
    forest = RandomForestRegressor(20, max_depth=6, max_features=0.3, max_samples=0.3)
    quiet, linear = {"n_jobs": 1, "verbosity": -1}, LinearRegression()
    small = LGBMRegressor(n_estimators=50, num_leaves=8, max_bin=63, **quiet)
    own, learner = {
        "small trees": ("lightgbm(n_estimators=50, num_leaves=8)", small),
        "glm": ("glm", linear),
        "lightgbm": (LGBMRegressor(**quiet), LGBMRegressor(**quiet)),
        "forest": (forest, forest),
        "linear": (linear, linear),
    }[pairing]
    data = wide_data(n)

    def ours(**options: Any) -> Any:
        options |= {"outcome_learner": own, "folds": 5, "n_jobs": 1, "rng": 0}
        return cd.estimate(None, "slope", **data, **options)

    def theirs() -> Any:
        arrays = data["covariates"], data["outcome"], data["exposure"]
        table = doubleml.DoubleMLData.from_arrays(*arrays)
        return doubleml.DoubleMLPLR(table, learner, learner, n_folds=5, n_rep=1).fit()

    plain, slope = timed(lambda: ours(adjustments=[]), time.process_time)
    peer, model = timed(theirs, time.process_time)
    np.testing.assert_allclose(slope.estimate, model.coef[0], atol=4 * model.se[0])
    return {"plain": plain, "corrected": timed(ours, time.process_time)[0], "peer": peer}


def against_transcription(n: int) -> Figures:
    """The test with 9,999 draws and given nuisances, beside the plain one of the test suite."""
    from support.transcription import plain_test

    data, truth = paper_data(n), resolve("scenario", "setting-2").value
    known = {
        "outcome_learner": cd.KnownOutcome(truth.outcome_mean),
        "exposure_learner": cd.KnownDensity(truth.density),
    }
    fit = functools.partial(cd.fit, **data, **known, max_ratio=None, rng=0)
    test = functools.partial(fit().test, function_class="sobolev(kappa=1600, polynomial=1)")
    functions = (*data.values(), truth.outcome_mean, truth.density)
    rng = np.random.default_rng(0)
    plain, (statistic, _) = timed(lambda: plain_test(*functions, kappa=1600, n_draws=9999, rng=rng))
    np.testing.assert_allclose(test().statistic, statistic, rtol=1e-3)
    ours = median_time(test) + median_time(fit)
    return {"ours": ours, "peer": plain}


def against_cvxpy() -> Figures:
    """The default envelope at 100 doses, beside 200 solves of one compiled cvxpy problem."""
    from causaldose.builtins.bands.inversion import band as engine
    from causaldose.builtins.bands.inversion.solvers import ConicRoute, EllipsoidRoute

    seen: dict[str, Any] = {}

    class Recording(EllipsoidRoute):
        def __init__(self, region: Any) -> None:
            super().__init__(region)
            seen["region"] = region

        def support(self, directions: Any) -> Any:
            seen["directions"] = directions
            return super().support(directions)

    vars(engine)["choose_route"] = Recording
    cd.fit(**paper_data(500), rng=0).band(method="inversion")
    fast, exact = (
        lambda route=route: route(seen["region"]).support(seen["directions"])
        for route in (EllipsoidRoute, ConicRoute)
    )
    np.testing.assert_allclose(fast(), exact(), atol=1e-5)
    return {"ours": median_time(fast, 51), "peer": median_time(exact, 3)}


def first_fit(n: int) -> Figures:
    """A fresh Python that imports the package and fits."""
    program = f"import cases; print(cases.fit_once({n}))"
    folder = Path(__file__).parent
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, "-c", program], cwd=folder, check=True, capture_output=True
        )
    )
    return {"total": seconds, "learners": float(done.stdout)}


def fit_once(n: int) -> float:
    """The learners' seconds in one fit, with their imports."""
    with learning() as spent:
        cd.fit(**wide_data(n), rng=0)
    return sum(spent)


def interpreter(*arguments: str) -> Figures:
    """A fresh Python, from start to end."""
    command = [sys.executable, *arguments]
    return {"total": timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]}


def serve(root: Path) -> None:
    """Answer each line of JSON on standard input with one on standard output."""
    if not Path(cd.__file__).resolve().is_relative_to(root.resolve() / "src"):
        sys.exit(f"Python found causaldose at {cd.__file__}, not in {root}.")
    warnings.simplefilter("ignore")
    for request in sys.stdin:
        workload, args, options = json.loads(request)
        with contextlib.redirect_stdout(sys.stderr):
            found = globals()[workload](*args, **options)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        found["MB"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(json.dumps(found), flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))

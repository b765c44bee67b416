"""Time causaldose beside release 0.3.0 and its peers, and print the results as Markdown tables.

All the cases take about ten minutes on two idle cores. Times are elapsed, and leave out imports.
"""

import argparse
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

from workers import ROOT, Worker, extract_release, in_turn

Rows = Iterator[list[str]]  # a table's heading, and then its rows

DATA = {"paper": "2 covariates", "wide": "10 covariates", "binary": "10 covariates, binary outcome"}
WARM = 300  # rows of the untimed run that does a worker's imports


class Run:
    """The sizes of one run, and its temporary files."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self._quick = folder, quick

    @cached_property
    def release(self) -> Path:
        return extract_release(self.folder / "release")

    def rows(self, n: int) -> int:
        return max(n // 1_000, WARM) if self._quick else n

    def rounds(self, count: int) -> int:
        return 1 if self._quick else count


def seconds(value: float) -> str:
    """Three significant digits."""
    return f"{value:#.3g}".rstrip(".") + " s"


def ratio(ours: float, theirs: float) -> str:
    return f"{ours / theirs:#.2g}".rstrip(".")


def memory(figures: dict[str, float]) -> str:
    return f"{figures['MB']:,.0f} MB"


def in_learners(figures: dict[str, float]) -> str:
    return f"{figures['learners'] / figures['total']:.0%}"


def beside_release(ours: dict[str, float], theirs: dict[str, float]) -> list[str]:
    stages = [seconds(ours[name]) for name in ("fit", "test", "band", "total") if name in ours]
    before = theirs["total"]
    return [*stages, in_learners(ours), seconds(before), ratio(ours["total"], before)]


def small(run: Run) -> Rows:
    """A default fit, test and band on one core."""
    yield ["Rows", "Data", "Fit", "Test", "Band", "Total", "In the learners", "0.3.0", "Ratio"]
    with Worker(run.release) as released, Worker() as current:
        for n, rounds in ((run.rows(500), 15), (run.rows(10_000), 3)):
            for kind, name in DATA.items():
                runs = [partial(worker, "analysis", kind) for worker in (current, released)]
                in_turn(1, [partial(each, WARM) for each in runs])
                found = in_turn(run.rounds(rounds), [partial(each, n) for each in runs])
                yield [f"{n:,}", name, *beside_release(*found)]


def _one_analysis(run: Run, kind: str, n: int, rounds: int, **options: str) -> Rows:
    """One analysis on one core, in turn with the release's."""
    yield ["Rows", "Fit", "Test", "Band", "Total", "In the learners", "0.3.0", "Ratio"]
    with Worker(run.release) as released, Worker() as current:
        runs = [partial(worker, "analysis", kind, **options) for worker in (current, released)]
        in_turn(1, [partial(each, WARM) for each in runs])
        found = in_turn(run.rounds(rounds), [partial(each, n) for each in runs])
    yield [f"{n:,}", *beside_release(*found)]


def large(run: Run) -> Rows:
    """A default fit, test and band with 10 covariates, on one core."""
    return _one_analysis(run, "wide", run.rows(100_000), rounds=5)


def million(run: Run) -> Rows:
    """A default fit, test and band with 10 covariates and a million rows, on two cores."""
    n = run.rows(1_000_000)

    def alone(root: Path) -> dict[str, float]:
        with Worker(root) as worker:  # a new process, whose peak memory is this analysis's
            worker("analysis", "wide", WARM)
            return worker("analysis", "wide", n, n_jobs=2)

    memories = "Peak memory", "0.3.0"
    yield ["Rows", "Fit", "Test", "Band", "Total", "In the learners", "0.3.0", "Ratio", *memories]
    theirs, ours = alone(run.release), alone(ROOT)
    yield [f"{n:,}", *beside_release(ours, theirs), memory(ours), memory(theirs)]


def mgcv(run: Run) -> Rows:
    """A default fit, test and band beside R's `bam(discrete = TRUE)` with a band, on one core."""
    probe = ["Rscript", "-e", "library(mgcv)"]
    if (
        not shutil.which(probe[0])
        or subprocess.run(probe, capture_output=True, check=False).returncode
    ):
        print("Skipped: R with mgcv is not installed.")
        return
    yield ["Rows", "causaldose", "mgcv", "Ratio"]
    with Worker() as worker:
        worker("analysis", "wide", WARM)
        for n in map(run.rows, (500, 10_000, 100_000)):
            runs = [partial(worker, "analysis", "wide", n), partial(worker, "with_mgcv", n)]
            ours, peer = (found["total"] for found in in_turn(run.rounds(3), runs))
            yield [f"{n:,}", seconds(ours), seconds(peer), ratio(ours, peer)]


def first(run: Run) -> Rows:
    """A new process that imports the package and fits 500 rows with 10 covariates."""
    yield ["Total", "In the learners", "0.3.0", "Ratio"]
    with Worker(run.release) as released, Worker() as current:
        runs = [partial(worker, "first_fit", 500) for worker in (current, released)]
        in_turn(1, runs)  # so that both are compiled
        yield beside_release(*in_turn(run.rounds(7), runs))


def csv(run: Run) -> Rows:
    """Reading a clean CSV of 7 columns, beside `pandas.read_csv(float_precision="round_trip")`."""
    yield ["Rows", "File", "causaldose", "pandas", "Ratio"]
    n, path = run.rows(1_000_000), str(run.folder / "long.csv")
    with Worker() as worker:
        size = worker("write_csv", path, n)["size"]
        runs = [partial(worker, reader, path) for reader in ("read_csv", "read_with_pandas")]
        in_turn(1, runs)
        ours, pandas = (found["total"] for found in in_turn(run.rounds(3), runs))
    yield [f"{n:,}", f"{size:,.0f} MB", seconds(ours), seconds(pandas), ratio(ours, pandas)]


def designs(run: Run) -> Rows:
    """A default fit, test and band with 10 covariates on one core, as a multiple of a plain one."""
    yield ["Rows", "Plain", "Weights", "Clusters of 5 rows", "Fixed effects of 5 rows"]
    with Worker() as worker:
        runs = [partial(worker, "analysis", x) for x in ("wide", "weights", "clusters", "panel")]
        in_turn(1, [partial(each, WARM) for each in runs])
        for n, rounds in ((run.rows(500), 9), (run.rows(10_000), 1)):
            found = in_turn(run.rounds(rounds), [partial(each, n) for each in runs])
            plain, *others = (figures["total"] for figures in found)
            yield [f"{n:,}", seconds(plain), *(f"{other / plain:.2f}" for other in others)]


def censored(run: Run) -> Rows:
    """A default fit, test and band of a time to event, beside a binary outcome on the same rows."""
    yield ["Rows", "Time to event", "Binary", "Ratio", "Peak memory"]
    with Worker() as worker:
        runs = [partial(worker, "analysis", x) for x in ("censored", "censored as binary")]
        in_turn(1, [partial(each, WARM) for each in runs])
        for n, rounds in ((run.rows(1_000), 7), (run.rows(100_000), 1)):
            found = in_turn(run.rounds(rounds), [partial(each, n) for each in runs])
            ours, binary = (figures["total"] for figures in found)
            yield [f"{n:,}", seconds(ours), seconds(binary), ratio(ours, binary), memory(found[0])]


def comparators(run: Run) -> Rows:
    """Our test and band beside the comparator plugin's, each given the same default fit."""
    yield ["Rows", "Fit", "Test", "`drdr` test", "Band", "`local-linear` band"]
    with Worker() as worker:
        worker("against_comparators", WARM)
        for n in map(run.rows, (500, 2_000)):
            (found,) = in_turn(run.rounds(5), [partial(worker, "against_comparators", n)])
            names = "fit", "test", "drdr", "band", "local-linear"
            yield [f"{n:,}", *(seconds(found[name]) for name in names)]


def answers(run: Run) -> Rows:
    """The regression, the tables by dose group and the doses as answers, at 10,000 rows."""
    yield ["Outcome", "The fit", "All the answers", "Ratio"]
    with Worker() as worker:
        for name, is_binary in (("Continuous", False), ("Binary", True)):
            worker("for_a_paper", WARM, is_binary)
            work = partial(worker, "for_a_paper", run.rows(10_000), is_binary)
            (found,) = in_turn(run.rounds(5), [work])
            ours, fit = found["answers"], found["fit"]
            yield [name, seconds(fit), seconds(ours), ratio(ours, fit)]


def doubleml(run: Run) -> Rows:
    """The slope by `estimate` beside `DoubleMLPLR`: 10 covariates, 5 folds, processor time."""
    if importlib.util.find_spec("doubleml") is None:
        print("Skipped: DoubleML is not installed.")
        return
    yield ["Learner", "Rows", "DoubleML", "Plain", "Ratio", "Corrected", "Ratio"]
    pairings = {
        "small trees": "Our lightgbm, and their LGBMRegressor, with 50 trees of 8 leaves",
        "glm": "Our glm, and their LinearRegression",
        "lightgbm": "LGBMRegressor",
        "forest": "Random forest",
        "linear": "LinearRegression",
    }
    with Worker() as worker:
        for pairing, name in pairings.items():
            worker("against_doubleml", WARM, pairing)
            for n, rounds in ((500, 9), (2_000, 5), (10_000, 5), (100_000, 3)):
                work = partial(worker, "against_doubleml", run.rows(n), pairing)
                (found,) = in_turn(run.rounds(rounds), [work])
                cells = [name, f"{run.rows(n):,}", seconds(found["peer"])]
                for ours in (found["plain"], found["corrected"]):
                    cells += [seconds(ours), ratio(ours, found["peer"])]
                yield cells


def shortcuts(run: Run) -> Rows:
    """The package's own algorithms beside the plain way to the same answer, and its start-up."""
    yield ["Work", "causaldose", "Compared with", "Its time", "Ratio"]

    def row(work: str, other: str, ours: float, peer: float, **_: float) -> list[str]:
        return [work, seconds(ours), other, seconds(peer), ratio(ours, peer)]

    n = run.rows(2_000)
    with Worker() as worker:
        work = f"Test with 9,999 draws, nuisances given, {n:,} rows"
        yield row(work, "One solve a draw", **worker("against_transcription", n))
        work = "The inversion's envelope at 100 doses, scores given"
        yield row(work, "200 solves of a compiled `cvxpy` problem", **worker("against_cvxpy"))
        commands = (
            ("-c", "import numpy, scipy.linalg"),
            ("-c", "import causaldose"),
            ("-m", "causaldose", "--help"),
        )
        runs = [partial(worker, "interpreter", *command) for command in commands]
        base, *ours = (found["total"] for found in in_turn(run.rounds(5), runs))
    for work, own in zip(("`import causaldose`", "`causaldose --help`"), ours, strict=True):
        yield row(work, "`import numpy, scipy.linalg`", own, base)


def components(run: Run) -> Rows:
    """A test and a band with each class, estimator and bootstrap, given the fit, on one core."""
    classes = ("adaptive", "sobolev", "indicator", "monotone")
    choices = {f"`{name}`": ("wide", {"function_class": name}) for name in classes}
    choices["`tmle`"] = "wide", {"estimator": "tmle"}
    choices["`tmle`, binary"] = "binary", {"estimator": "tmle"}
    choices |= {f"`{name}`": ("wide", {"bootstrap": name}) for name in ("rademacher", "mammen")}
    yield ["Rows", *choices, "Peak memory"]
    n = run.rows(100_000)
    with Worker() as worker:
        worker("questions", "wide", WARM, function_class="sobolev")
        found = [worker("questions", kind, n, **how) for kind, how in choices.values()]
    yield [f"{n:,}", *(seconds(figures["total"]) for figures in found), memory(found[-1])]


def paper(run: Run) -> Rows:
    """A fit, test and band with `recipe="paper"`, on one core."""
    return _one_analysis(run, "paper", run.rows(500), rounds=3, recipe="paper")


def hal(run: Run) -> Rows:
    """The highly adaptive lasso's path beside R's `cv.glmnet`, if that is installed."""
    subprocess.run([sys.executable, ROOT / "benchmarks/hal_glmnet.py"], check=False)
    return iter(())


CASES: dict[str, Callable[[Run], Rows]] = {
    case.__name__: case
    for group in (
        (small, large, million, mgcv, first, csv, designs, censored),
        (answers, comparators, doubleml, shortcuts, components, paper, hal),
    )
    for case in group
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:<13}{x.__doc__}" for name, x in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from: {', '.join(CASES)}.")
    with tempfile.TemporaryDirectory() as folder:
        run = Run(Path(folder), arguments.quick)
        for name in arguments.cases or CASES:
            print(f"## {name}\n\n{CASES[name].__doc__}\n", flush=True)
            start = time.monotonic()
            for place, cells in enumerate(CASES[name](run)):
                rule = "" if place else "\n" + "|---" * len(cells) + "|"
                print(f"| {' | '.join(cells)} |{rule}", flush=True)
            print(f"\nThis case took {time.monotonic() - start:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()

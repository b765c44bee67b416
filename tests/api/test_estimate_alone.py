"""`cd.estimate`: an estimand's own columns, its assumptions, and what its result can do."""

import html
import json
import re

import attrs
import numpy as np
import pandas as pd
import pytest
from support.estimands import Instrumental, LeastSquares, confounded
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app
from causaldose.core.registry import REGISTRY
from causaldose.plugin import Sample
from causaldose.study import run_study
from causaldose.testing import check_component

DATA = confounded()
COMMON = {"outcome": "y", "covariates": ["w", "sex"], "outcome_learner": "glm", "rng": 0}


def instrumented(data=DATA, **options):
    return cd.estimate(data, Instrumental(), **COMMON | {"exposure": "a"} | options)


def several(names=("a", "b", "c"), data=DATA, **options):
    return cd.estimate(data, LeastSquares(list(names)), **COMMON | options)


def text_of(result, folder):
    """The summary, the methods and the report's words."""
    result.report(folder / "report.html")
    page = re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", (folder / "report.html").read_text())
    return " ".join(f"{result.summary()} {result.methods()} {html.unescape(page)}".split())


class NeverFitted:
    def fit(self, sample, rng):
        raise AssertionError("The exposure learner was fitted.")


DESIGNS = {
    "plain": {},
    "survey": {"weights": "weight", "cluster": "site"},
    "fixed effects": {"fixed_effects": "site"},
    "missing": {"missing": "adjust"},
    "censored": {"outcome": cd.TimeToEvent(time="t", event="e", entry="start", horizon=1)},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimand", ["slope", "shift(add=0.2)"])
@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
def test_it_gives_the_numbers_of_a_fit(design, estimand):
    time = np.exp(-DATA.y / 8)
    data = DATA.assign(t=time, e=1 * (DATA.weight > 0.8), start=(DATA.u > 1) * time.min() * 3)
    data = data[data.start < data.t]
    if design == "missing":
        data = data.assign(y=data.y.mask(data.site < 6), w=data.w.mask(data.site > 37))
    options = COMMON | {"exposure": "a", "exposure_learner": "normal"} | DESIGNS[design]
    alone = cd.estimate(data, estimand, repeats=1, **options)
    fitted = cd.fit(data, repeats=1, **options).estimate(estimand)
    for name in ("estimate", "std_error", "lower"):
        assert getattr(alone, name) == pytest.approx(getattr(fitted, name), rel=1e-9)


def test_subgroups_are_those_of_a_fit():
    options = COMMON | {"exposure": "a", "cluster": "site", "repeats": 1}
    alone = cd.estimate(DATA, "slope", by="sex", **options)
    fitted = cd.fit(DATA, exposure_learner="normal", **options).estimate("slope", by="sex")
    pd.testing.assert_frame_equal(alone.to_frame(), fitted.to_frame())
    assert alone.difference_pvalue == fitted.difference_pvalue


def test_the_slope_fits_no_density_and_says_nothing_of_one():
    found = cd.estimate(DATA, "slope", exposure="a", exposure_learner=NeverFitted(), **COMMON)
    assert "NeverFitted" not in found.summary() + found.methods()
    assert "no unmeasured confounding" in found.methods()


def test_an_instrument_gives_two_stage_least_squares():
    found = instrumented(folds=1, weights="weight")
    controls = np.column_stack([DATA.w, DATA.sex == "M", np.ones(len(DATA))])
    x, z = (np.column_stack([DATA[name], controls]) for name in "az")
    z = z * DATA.weight.to_numpy()[:, None]
    assert found.estimate == pytest.approx(np.linalg.solve(z.T @ x, z.T @ DATA.y)[0], abs=0.01)


def test_own_columns_follow_their_rows():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 10), times=1 + DATA.site % 2, keep=DATA.u < 1.5)
    found = instrumented(data, missing="drop", frequency_weights="times", subset="keep")
    by_hand = data.dropna().query("keep")
    by_hand = by_hand.loc[by_hand.index.repeat(by_hand.times)].sample(frac=1, random_state=0)
    assert found.estimate == pytest.approx(instrumented(by_hand).estimate, rel=1e-9)
    assert found.provenance.data.exclusions[-1].missing == "z"
    with pytest.raises(cd.DataError, match="'z' is missing"):
        instrumented(data)


def test_own_columns_may_differ_between_imputations():
    sets = [DATA.assign(m=k, z=DATA.z.mask(DATA.index < 50, k / 2)) for k in (1, 2)]
    pooled = instrumented(pd.concat(sets, ignore_index=True), imputation="m", folds=1)
    each = [instrumented(x, folds=1).estimate for x in sets]
    assert pooled.estimate == pytest.approx(np.mean(each), abs=0.005)
    assert each[0] != each[1]


def test_outcomes_may_be_missing_by_the_instrument():
    """Given the dose, the instrument tells of the confounder, so the models must see it."""
    data = confounded(8_000, seed=1)
    seen = np.random.default_rng(0).random(len(data)) < 1 / (1 + np.exp(-1 - 0.8 * data.z))
    found = instrumented(data.assign(y=data.y.where(seen)), missing="adjust")
    assert abs(found.estimate - 2) < 3 * found.std_error < 0.25


def test_an_instrument_claims_only_its_own_assumptions(tmp_path):
    for options in ({}, {"covariates": None}, {"by": "sex", "weights": "weight"}):
        text = text_of(instrumented(**options), tmp_path)
        assert text.count("The instrument acts only through a.") >= 4
        assert not re.search("(?i)confound|common cause|overlap|positivity|curve|randomized", text)


def test_an_estimand_with_columns_and_no_assumptions_is_given_none(tmp_path):
    assert "confound" not in text_of(several(), tmp_path)


def test_several_exposures_are_least_squares_and_are_called_exposures():
    found = several(["A", "b", "c"])
    table = np.column_stack([DATA[["a", "b", "c", "w"]], DATA.sex == "M", np.ones(len(DATA))])
    assert found.estimate == pytest.approx(np.linalg.lstsq(table, DATA.y)[0][:3])
    assert found.names == ("a", "b", "c")
    assert found.provenance.data.covariates == ("w", "sex")
    assert "The exposures were a, b and c." in found.methods()


def test_a_fellow_exposure_is_no_fault_and_is_not_imputed():
    data = DATA.assign(d=DATA.a**3, b=DATA.b.mask(DATA.index < 5), w=DATA.w.mask(DATA.index > 589))
    found = several(["a", "b", "d"], data, missing="adjust")
    record = found.provenance.data
    assert (record.n, [x.name for x in record.imputed]) == (595, ["w"])
    assert not found.provenance.warnings


@pytest.mark.parametrize(
    ("names", "options", "error"),
    [
        (["a", "one"], {}, "exposure 'one' is constant"),
        (["a", "b", "a"], {}, "'a' is listed twice"),
        (["a", "b", "copy"], {}, "'copy' equals 'b'"),
        (["a", "sex"], {"covariates": None}, "exposure 'sex' has the labels"),
        (["a", "w"], {}, "'w' is the exposure and is also listed as a covariate"),
        (["a", "b"], {"covariates": ["copy"]}, "'copy' equals the exposure 'b'"),
        (["a", "y"], {}, "both the outcome and the exposure"),
        (["a", "b"], {"exposure": "a"}, "names its own exposures"),
        (["a", "b"], {"exposure_range": (0, 1)}, "is for one exposure"),
        ([], {}, "one or more columns"),
    ],
)
def test_bad_exposures_are_refused(names, options, error):
    with pytest.raises(cd.CausalDoseError, match=error):
        several(names, DATA.assign(one=1.0, copy=DATA.b), **options)


def test_bad_calls_are_refused():
    with pytest.raises(cd.OptionError, match="needs exposure"):
        instrumented(exposure=None)
    with pytest.raises(TypeError, match=r"'weight'.*'weights'"):
        instrumented(weight="weight")
    with pytest.raises(cd.DataError, match="both the exposure and the instrument"):
        instrumented(exposure="z")


@pytest.mark.parametrize("exposure", [["a", "b"], DATA[["a", "b"]], [DATA.a, DATA.b]])
def test_a_fit_of_several_exposures_points_to_the_package(exposure):
    with pytest.raises(cd.DataError, match=r"causaldose-mixtures.*cd.estimate"):
        cd.fit(DATA, outcome="y", exposure=exposure)


@pytest.fixture(scope="module")
def fit():
    return cd.fit(DATA, exposure="a", exposure_learner="normal", **COMMON)


@pytest.mark.parametrize("estimand", [Instrumental(), LeastSquares(["a", "b"])])
def test_a_fit_sends_an_estimand_with_columns_to_estimate(fit, estimand):
    with pytest.raises(cd.OptionError, match=r"cd.estimate"):
        fit.estimate(estimand)


@pytest.mark.parametrize("columns", [3, ["low", "high"], {"low": "The lowest"}, {"low": 0.5}])
def test_an_older_estimand_keeps_its_own_attributes(fit, columns):
    class Older:
        exposures, assumptions = [0, 1], "none"

        def estimate(self, regressions):
            return regressions.debiased(lambda q: q(0.0))

    plain, own = fit.estimate(Older()), type("Older", (Older,), {"columns": columns})()
    assert fit.estimate(own).estimate == plain.estimate


@pytest.mark.parametrize("ask", [instrumented, several, lambda: several(by="sex")])
def test_a_saved_estimate_reads_the_same(ask, tmp_path):
    found = ask()
    for _ in range(2):  # its own file may be replaced
        found.save(tmp_path / "result.json")
    loaded = cd.load_result(tmp_path / "result.json")
    assert type(loaded) is type(found)
    assert text_of(loaded, tmp_path) == text_of(found, tmp_path)
    pd.testing.assert_frame_equal(loaded.to_frame(), found.to_frame())


@pytest.mark.parametrize("kind", ["object", "name", "fit"])
def test_the_report_repeats_the_estimate(kind, fit, tmp_path):
    found = {
        "object": lambda: several(by="sex", level=0.9, cluster="site"),
        "name": lambda: cd.estimate(DATA, "shift(add=0.2)", exposure="a", **COMMON),
        "fit": lambda: fit.shift(add=[0.1, 0.2]),
    }[kind]()
    found.report(tmp_path / "report.html")
    code = re.search(r'(?s)"reproduce">(.*)</pre>', (tmp_path / "report.html").read_text())[1]
    scope = {"data": DATA, "estimands": LeastSquares(["a", "b", "c"])}
    exec(html.unescape(code), scope)
    pd.testing.assert_frame_equal(scope["result"].to_frame(), found.to_frame())


def test_the_units_label_the_plot():
    assert instrumented().plot().get_xlabel() == "Change in the mean y per unit"


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(REGISTRY, "local", {})
    cd.register("estimand", "least-squares", LeastSquares)
    cd.register("estimand", "instrumental", Instrumental)


def test_the_command(registered, tmp_path):
    DATA.to_csv(file := tmp_path / "data.csv", index=False)
    shared = [str(file), "--outcome", "y", "--covariates", "w,sex", "--outcome-learner", "glm"]
    flags = {"json": "json", "report": "html", "plot": "svg", "methods": "txt", "table": "tex"}
    flags["estimates-csv"] = "csv"
    outputs = [f"--{flag}={tmp_path}/out.{ending}" for flag, ending in flags.items()]
    asked = ["--estimand", "least-squares(['a', 'b', 'c'])", "--seed", "0"]
    for _ in range(2):
        ran = CliRunner().invoke(app, ["estimate", *shared, *asked, *outputs])
        assert ran.exit_code == 0, ran.output
    assert cd.load_result(tmp_path / "out.json").estimate == pytest.approx(several().estimate)
    assert list(pd.read_csv(tmp_path / "out.csv").name) == ["a", "b", "c"]
    assert "causaldose estimate " in (tmp_path / "out.html").read_text()
    ran = CliRunner().invoke(app, ["analyze", *shared, "--exposure", "a,b"])
    assert ran.exit_code == 2
    assert "causaldose-mixtures" in ran.output


@pytest.mark.slow
@pytest.mark.parametrize("estimand", [Instrumental(), LeastSquares(["a", "b"])])
def test_the_checks_take_own_columns(estimand):
    faults = {"heeds_fixed_effects": "It ignores them."} if hasattr(estimand, "exposures") else {}
    verdicts = check_component("estimand", estimand, expected_failures=faults)
    assert verdicts["influence_describes_the_error"] == "passed"
    assert verdicts["runs_under_every_design"] == "passed"


@attrs.frozen
class Confounded:
    knows: bool = True

    def draw(self, n, rng):
        data = confounded(n, rng.integers(2**31))
        return Sample(
            outcome=data.y,
            dose=data.a,
            covariates=data[["c", "w"]],
            dose_name="a",
            covariate_names=("c", "w"),
            columns={"z": data.z},
        )

    def curve(self, dose):
        return 2 * dose

    def true_value(self, estimand):
        if self.knows:  # least squares also gets 3 cov(u, a | w) / var(a | w)
            return 2 if isinstance(estimand.value, Instrumental) else [0, 3]
        return None


def study(folder, scenario, *estimands):
    fit = {"outcome_learner": "glm", "exposure_learner": NeverFitted()}
    methods = [{"label": str(x), "fit": fit, "estimate": {"estimand": x}} for x in estimands]
    sizes = {"sample_sizes": [400], "replicates": 20}
    spec = {"seed": 1, "scenarios": [scenario], "methods": methods, **sizes}
    return run_study(spec, output=folder, n_jobs=1)


def test_a_study_takes_own_columns_and_fits_no_curve(tmp_path):
    table = study(tmp_path, Confounded(), Instrumental(), LeastSquares(["c", "a"])).estimates
    assert len(table) == 3
    assert (table.bias.abs() < 0.15).all()
    assert (table.coverage > 0.75).all()


def test_a_study_needs_their_true_values_and_their_names(tmp_path):
    with pytest.raises(cd.OptionError, match="true_value"):
        study(tmp_path, Confounded(knows=False), Instrumental())
    with pytest.raises(cd.OptionError, match=r"needs the columns 'a'.*'x'"):
        study(tmp_path, Confounded(), LeastSquares(["a", "x"]))


@pytest.mark.parametrize("target", ["odds-ratio", "hazard-ratio"])
def test_a_study_compares_risks_with_each_replicates_median(target, tmp_path):
    class Risks:
        def draw(self, n, rng):
            dose = rng.uniform(-1, 1, n)
            outcome = rng.random(n) < self.curve(dose)
            return Sample(outcome=outcome, dose=dose, covariates=rng.normal(size=(n, 1)))

        def curve(self, dose):
            return 0.5 + 0.3 * dose

    fit = {"outcome_learner": "glm", "exposure_learner": "normal"}
    band = {"target": target, "reference": "median", "at": [-0.5, 0.5]}
    spec = {"seed": 1, "scenarios": [Risks()], "sample_sizes": [500], "replicates": 3}
    spec["methods"] = [{"label": "m", "fit": fit, "band": band}]
    found = run_study(spec, output=tmp_path, n_jobs=1)
    (facts,) = json.loads((tmp_path / "study.json").read_text())["facts"].values()
    odds, hazards = [0.35 / 0.65, 0.65 / 0.35], np.log([0.65, 0.35]) / np.log(0.5)
    truth = odds if target == "odds-ratio" else hazards
    assert facts["m"]["band"]["truth"] == pytest.approx(truth, rel=0.03)
    assert found.replicates.covered.all()

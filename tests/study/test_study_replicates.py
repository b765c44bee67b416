"""What a replicate computes, against direct calls and closed forms."""

import warnings

import attrs
import numpy as np
import pytest
from support.studies import CHEAP, FEW, assert_same, design, method

import causaldose as cd
from causaldose.builtins.scenarios.designs import Clustered, InformativeSampling
from causaldose.builtins.scenarios.paper import Paper
from causaldose.core.registry import resolve
from causaldose.plugin import Sample
from causaldose.study import replicate, truth


@pytest.fixture
def fits(monkeypatch):
    """The arguments of each fit. No call is repeated for having imported a library."""
    calls = []

    def spy(**options):
        calls.append(options)
        return cd.fit(**options)

    monkeypatch.setattr(replicate, "fit", spy)
    monkeypatch.setattr(replicate, "_settled", lambda call, *args: call(*args))
    return calls


def refit(call, **options):
    data = {key: call[key] for key in ("outcome", "exposure", "covariates", "weights", "rng")}
    return cd.fit(**data, **options)


def test_results_depend_on_nothing_but_seed_scenario_size_and_replicate(run):
    alone = run(design(scenarios=["paper(shape='sine', effect=2)"])).replicates
    respelled = {"scenario": "causaldose:paper(effect=2,shape='sine')", "label": "other name"}
    crowd = run(
        design(
            replicates=3,
            sample_sizes=[80, 60],
            scenarios=["nonlinear", respelled],
            methods=[method("first", fit=CHEAP | {"folds": 3}), method()],
        )
    ).replicates
    same = crowd.query("scenario == 'other name' and n == 60 and method == 'cheap'").head(2)
    assert_same(alone.drop(columns="scenario"), same.drop(columns="scenario"))
    assert crowd["statistic"].is_unique
    other = run(design(seed=8, scenarios=[respelled])).replicates
    assert not set(other["statistic"]) & set(alone["statistic"])


def test_equal_options_share_a_fit_and_all_see_the_same_data(run, fits):
    methods = [
        method("a"),
        method("b", fit=CHEAP | {"repeats": "auto"}, test=FEW | {"function_class": "indicator"}),
        method("c", fit=CHEAP | {"max_ratio": "none"}),
    ]
    run(design(replicates=1, methods=methods))
    assert [bool(call["adjustments"]) for call in fits] == [True, False]
    np.testing.assert_array_equal(fits[0]["outcome"], fits[1]["outcome"])


def test_true_nuisances_oracle_and_true_null_equal_direct_calls(run, fits):
    from causaldose.builtins.classes.sobolev import Sobolev

    known = {"fit": {}, "true_nuisances": ["outcome_mean", "density"]}
    oracle = FEW | {"function_class": "sobolev(n_basis=6)", "oracle": "kappa"}
    flat = run(design(replicates=1, methods=[method(test=oracle, **known)])).replicates
    study = design(replicates=1, methods=[method(test=FEW | {"null": "true-curve"}, **known)])
    cubic = run(study | {"scenarios": ["setting-2"]}).replicates
    tests = [
        {"function_class": Sobolev(kappa=lambda a: (2 * a + a**2 - a**3) / 2, n_basis=6)},
        {"null": lambda a: (2 * a + a**2 - a**3) / 2},
    ]
    for table, call, shape, test in zip((flat, cubic), fits, ("flat", "cubic"), tests, strict=True):
        direct = refit(
            call,
            outcome_learner=cd.KnownOutcome(Paper(shape).outcome_mean),
            exposure_learner=cd.KnownDensity(Paper(shape).density),
        ).test(**FEW, **test)
        assert table["statistic"].item() == pytest.approx(direct.statistic)
        assert table["pvalue"].item() == direct.pvalue


def test_weights_and_clusters_are_passed_unless_ignored(run, fits):
    methods = [method(), method("blind", ignore=["weights", "clusters"])]
    run(design(replicates=1, scenarios=[InformativeSampling(), Clustered()], methods=methods))
    passed = [(call["weights"] is not None, call["cluster"] is not None) for call in fits]
    assert passed == [(True, False), (False, False), (False, True), (False, False)]


def test_a_scenarios_fit_options_apply_unless_overridden(run, fits):
    methods = [
        method("kept", fit={"exposure_learner": "normal"}),
        method("own", fit=CHEAP | {"outcome_learner": "spline"}),
    ]
    run(design(replicates=1, scenarios=["wrong-outcome"], methods=methods))
    assert [call["outcome_learner"].label for call in fits] == ["glm", "spline"]


def test_size_or_power_follows_whether_the_null_is_true(run):
    nulls = {"flat": "flat", "linear": "linear", "true": "true-curve", "a": lambda a: 0.35 * a + 9}
    study = design(
        scenarios=["setting-1", "paper(shape='linear')", "setting-2"],
        methods=[method(label, test={"null": null}) for label, null in nulls.items()],
    )
    assert run(study, max_minutes=0).summary["measure"].to_numpy().reshape(3, 4).tolist() == [
        ["size", "size", "size", "power"],
        ["power", "size", "size", "size"],
        ["power", "power", "size", "power"],
    ]


@pytest.mark.parametrize(
    ("band", "expected"),
    [
        ({"target": "curve"}, [0.7, 0, 0.175]),
        ({"target": "centered"}, [0.7 - 0.39375, -0.39375, 0.175 - 0.39375]),
        ({"target": "contrast", "reference": 0.5}, [0.525, -0.175, 0]),
        ({"target": "slope"}, [-1.4, 0, 0.7]),
    ],
)
def test_each_targets_truth(band, expected):
    scenario, dose = resolve("scenario", "paper(shape='quadratic')"), np.array([-1, 0, 0.5])
    found = truth.target_values(scenario, band, dose, dose, np.array([2, 1, 1]))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_coverage_width_and_median_band_equal_direct_calls(run, fits):
    options, fit = FEW | {"at": [0.5, -1, 0]}, CHEAP | {"exposure_range": [-np.inf, 1.5]}
    study = design(
        replicates=15,
        level=0.1,
        sample_sizes=[100],
        scenarios=["informative-sampling(effect=3)"],
        methods=[method(fit=fit, test=None, band=options | {"roughness": 20})],
    )
    result = run(study)
    covered, bands = [], []
    for call in fits:
        try:
            band = refit(call, **CHEAP, exposure_range=(None, 1.5)).band(
                level=0.1, roughness=20, **options
            )
        except cd.EmptyBandError:
            covered.append(False)
            continue
        kept = call["exposure"] <= 1.5
        center = np.average(np.sin(call["exposure"][kept]), weights=call["weights"][kept])
        true = 0.9 * (np.sin(band.dose) - center)
        covered.append(bool(((band.lower <= true) & (true <= band.upper)).all()))
        bands.append(band)
    assert set(covered) == {True, False}
    assert result.replicates["covered"].tolist() == covered
    assert result.summary["width"].item() == pytest.approx(
        np.mean([band.upper - band.lower for band in bands])
    )
    median = np.median([band.upper for band in bands], axis=0)[[1, 2, 0]]
    np.testing.assert_allclose(result.bands["upper"], median, rtol=1e-6)


def test_an_empty_band_keeps_the_test_and_does_not_cover(run):
    study = design(
        scenarios=["paper(shape='quadratic', effect=30)"],
        sample_sizes=[200],
        methods=[method(band=FEW | {"roughness": 0, "method": "inversion"})],
    )
    row = run(study).summary.iloc[0]
    assert (row.empty_bands, row.coverage, row.failures, row.rejection_rate) == (2, 0, 0, 1)
    assert np.isnan(row.width)


def test_failures_and_warnings_are_recorded_and_not_printed(run, recwarn):
    class Moody:
        def draw(self, n, rng):
            warnings.warn("mind the gap", stacklevel=1)
            if rng.random() < 0.4:
                raise RuntimeError("bad luck")
            return Sample(outcome=rng.random(n), dose=rng.random(n), covariates=np.empty((n, 0)))

        def curve(self, dose):
            return 0 * dose + 0.5

    narrow = FEW | {"function_class": "sobolev(support=(0, 0.1))"}
    methods = [method(), method("half", band=narrow)]
    result = run(design(replicates=10, scenarios=[Moody()], methods=methods))
    table, (whole, half) = result.replicates, result.summary.itertuples()
    assert not recwarn
    assert len(table) == 20
    assert table["warnings"].str.contains("UserWarning: mind the gap").all()
    unlucky = table.query("method == 'cheap' and failed")
    assert unlucky["errors"].str.contains("draw: .*bad luck").all()
    assert 0 < len(unlucky) == whole.failures == 10 - whole.tests < 10
    assert (half.failures, half.tests, half.bands) == (10, whole.tests, 0)


def test_a_missing_library_stops_the_study(run):
    class Needy:
        def fit(self, sample, rng):
            raise ModuleNotFoundError("No module named 'absent'")

    with pytest.raises(cd.CausalDoseError, match=r"No module named 'absent'.*Install"):
        run(design(methods=[method(fit=CHEAP | {"outcome_learner": Needy()})]))


def test_objects_that_look_alike_do_not_share_a_fit(run, fits):
    @attrs.frozen
    class Alike:
        def fit(self, sample, rng):
            return self

        def predict(self, dose, covariates):
            return 0 * dose

    first, second = Alike(), Alike()
    learners = enumerate((first, second, first))
    methods = [method(str(k), fit=CHEAP | {"outcome_learner": x}) for k, x in learners]
    run(design(replicates=1, methods=methods))
    assert len(fits) == 2


def test_adjustments_that_look_alike_do_not_share_a_fit(run, fits):
    @attrs.frozen
    class Alike:
        def adjust(self, nuisances, rng):
            return nuisances

    first, second = Alike(), Alike()
    steps = enumerate((first, second, first))
    methods = [method(str(k), fit=CHEAP | {"adjustments": [x]}) for k, x in steps]
    run(design(replicates=1, methods=methods))
    assert len(fits) == 2

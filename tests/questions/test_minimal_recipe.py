"""recipe="minimal" runs the paper's formulas on cross-fitted nuisances, and nothing else."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support.tables import QUICK_FLAGS, flowing, quick_fit, table
from typer.testing import CliRunner

import causaldose as cd
from causaldose.cli import app
from causaldose.plugin import Quantities
from causaldose.study import run_study

FEW = {"n_resamples": 199}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(table(300), recipe="minimal")


def test_its_statistic_is_the_papers_formula(fit):
    rows = fit.rows()
    dose, pseudo_outcome = rows["dose"].to_numpy(), rows["pseudo_outcome"].to_numpy()
    unit, frequencies = (dose - dose.min()) / np.ptp(dose), 2 * np.pi * np.arange(1, 11)
    angles = np.outer(unit, frequencies)
    basis = np.column_stack([unit, unit**2 / 2, 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])
    basis -= basis.mean(axis=0)
    score, variance = basis.T @ pseudo_outcome / 300, basis.T @ basis / 300
    penalty = np.diag([0, 1, *frequencies**4, *frequencies**4]) / 1600

    def dual(share):
        return score @ np.linalg.solve((1 - share) * variance + share * penalty, score)

    least = minimize_scalar(dual, bounds=(0, 1), options={"xatol": 1e-10}).fun
    assert fit.test(**FEW).statistic == pytest.approx(least**0.5, rel=1e-5)


def test_it_adjusts_nothing_and_is_cross_fitted():
    data = table(300)
    fit = cd.fit(data, outcome="y", exposure="a", covariates=["w1"], recipe="minimal", rng=0)
    settings = fit.provenance.settings
    assert (settings["adjustments"], settings["repeats"]) == ([], 1)
    assert fit.rows()["fold"].nunique() == 5
    assert fit.diagnostics().cap is None


def test_its_slope_is_that_of_double_machine_learning(fit):
    class Residuals:
        def estimate(self, regressions):
            partialled = regressions.partialled()
            self.outcome, self.dose = partialled.outcome, partialled.dose
            return Quantities(estimate=0.0, influence=self.dose - self.dose.mean())

    fit.estimate(found := Residuals())
    slope = found.dose @ found.outcome / (found.dose @ found.dose)
    error = np.linalg.norm(found.dose * (found.outcome - slope * found.dose)) / sum(found.dose**2)
    assert fit.average_slope().estimate == pytest.approx(slope)
    assert fit.average_slope().std_error == pytest.approx(error, rel=0.005)


@pytest.mark.parametrize("ask", ["band", "analyze", "summary", "plot"])
def test_a_band_needs_a_stated_roughness(fit, ask):
    with pytest.raises(cd.OptionError, match=r"give roughness= \(--roughness\) to band or analyze"):
        getattr(fit, ask)()


def test_the_roughness_that_the_error_advises_is_that_of_the_bump(fit):
    band = fit.band(roughness=12_500 * 0.3**2, **FEW)
    assert band.details["bump_height"] == pytest.approx(0.3, rel=0.002)
    assert band.roughness_rule == "given"


def test_a_saved_fit_keeps_the_recipe(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = cd.load_fit(tmp_path / "fit")
    with pytest.raises(cd.OptionError, match="stated bound"):
        loaded.band()
    options = {"roughness": 10, "at": [-1, 1], **FEW}
    np.testing.assert_allclose(loaded.band(**options).upper, fit.band(**options).upper)


def test_the_command_line_takes_it(tmp_path):
    table(300).to_csv(path := tmp_path / "data.csv", index=False)
    command = ["analyze", str(path), "--outcome", "y", "--exposure", "a", "--covariates", "w1,w2"]
    command += [*QUICK_FLAGS, "--recipe", "minimal", "--n-resamples", "199", "--at", "-1,1"]
    assert "stated bound" in flowing(CliRunner().invoke(app, command).output)
    assert CliRunner().invoke(app, [*command, "--roughness", "10"]).exit_code == 0


def test_a_study_takes_it(tmp_path):
    def study(**band):
        fitting = {"recipe": "minimal", "outcome_learner": "glm"}
        method = {"label": "minimal", "fit": fitting, "band": {"at": [-0.5, 0.5], **FEW, **band}}
        design = {"seed": 1, "replicates": 2, "sample_sizes": [100], "scenarios": ["setting-2"]}
        return run_study(design | {"methods": [method]}, output=tmp_path / "study", n_jobs=1)

    with pytest.raises(cd.OptionError, match="stated bound"):
        study()
    assert list(study(roughness=64).replicates["roughness"]) == [64, 64]


def test_a_band_that_uses_no_roughness_needs_none(fit):
    assert fit.band(method="monotone('increasing')", **FEW).roughness is None


@pytest.mark.parametrize("asked", [{}, {"function_class": "indicator"}])
def test_a_straight_line_has_no_roughness_under_a_long_tail(asked):
    dose, noise = np.random.default_rng(0).normal(size=(2, 300))
    dose = np.exp(dose)
    fit = cd.fit(outcome=dose + noise, exposure=dose, recipe="minimal", rng=0)
    band = fit.band(roughness=0, target="slope", at=[0.2, 1, 10], n_resamples=499, **asked)
    assert ((band.lower < 1) & (band.upper > 1)).all()
    assert band.upper == pytest.approx(band.upper[0], rel=1e-3)

"""The manual's instrumental-variable estimand, run from the page's own code."""

import contextlib
import html
import io
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import causaldose as cd
from causaldose.testing import check_component

PAGE = Path(__file__).parents[2] / "docs" / "own-columns.md"
ROLES = {"outcome": "y", "exposure": "a", "covariates": ["w"], "rng": 0}
NUMBER = r"\d+\.\d+"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def page():
    """The names that the page's code defines, and what it prints."""
    pytest.importorskip("causaldata")
    names = {"__name__": __name__}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for block in blocks("python"):
            exec(block, names)
    return {**names, "printed": printed.getvalue()}


def confounded(strength=1.0, n=600):
    """Each unit of the dose adds 2, and the confounder u is not in the table."""
    rng = np.random.default_rng(0)
    w, u, noise, error = rng.normal(size=(4, n))
    z = w / 2 + rng.normal(size=n)
    a = strength * z + w + u + noise
    return {"y": 2 * a + w + 2 * u + error, "a": a, "z": z, "w": w, "k": rng.uniform(1, 3, n)}


def two_stage(y, a, z, w, weights=1.0):
    """The dose's coefficient by two-stage least squares, and its HC0 standard error."""
    ones = np.ones(len(y))
    regressors, instruments = np.column_stack([a, ones, w]), np.column_stack([z, ones, w])
    solver = np.linalg.solve((instruments.T * weights) @ regressors, instruments.T * weights)
    residuals = y - regressors @ (solver @ y)
    return solver[0] @ y, np.linalg.norm(solver[0] * residuals)


def test_it_passes_the_conformance_checks(page, monkeypatch):
    # They pickle the class, which must be found in its module.
    monkeypatch.setitem(globals(), "Instrumental", page["Instrumental"])
    check_component("estimand", page["Instrumental"]("z"))


@pytest.mark.parametrize("weights", [None, "k"])
def test_linear_learners_give_two_stage_least_squares(page, weights):
    data = confounded()
    linear = {"outcome_learner": LinearRegression(), "folds": 1, "weights": weights}
    result = cd.estimate(data, page["Instrumental"]("z"), **ROLES, **linear)
    effect, error = two_stage(*(data[name] for name in "yazw"), data.get(weights, 1.0))
    assert result.estimate == pytest.approx(effect, rel=1e-6)
    assert result.std_error == pytest.approx(error, rel=1e-6)
    assert result.lower < 2 < result.upper


def test_the_schooling_example_is_near_two_stage_least_squares(page):
    men, covariates = page["men"].astype(float), page["roles"]["covariates"]
    columns = (men[name].to_numpy() for name in ["lwage", "educ", "nearc4", covariates])
    effect, error = two_stage(*columns)
    assert f"{effect:.3f} (standard error {error:.3f})" in PAGE.read_text("utf-8")
    assert page["result"].estimate == pytest.approx(effect, abs=error / 2)


def test_the_page_shows_what_its_code_prints(page):
    def parts(text):
        text = re.sub(r"causaldose \S+", "causaldose", text)  # any version
        return re.sub(NUMBER, "#", text).split(), [float(x) for x in re.findall(NUMBER, text)]

    (shown,) = blocks("text")
    (words, numbers), (real_words, real_numbers) = parts(shown), parts(page["printed"])
    assert words == real_words
    assert numbers == pytest.approx(real_numbers, rel=0.05, abs=0.005)


def test_the_assumptions_are_the_instruments(page, tmp_path):
    result = page["result"]
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "result.json")
    report = (tmp_path / "report.html").read_text("utf-8")
    report = html.unescape(re.sub(r"<(style|svg)\b.*?</\1>|<[^>]+>", " ", report, flags=re.S))
    reloaded = cd.load_result(tmp_path / "result.json")
    assert {"Relevance", "Independence", "Exclusion"} <= set(result.assumptions)
    for text in [report, result.summary(), result.methods(), reloaded.summary()]:
        words = " ".join(text.split())
        for sentence in page["ASSUMPTIONS"].values():
            assert sentence.format(dose="educ") in words
        assert not re.search("confound|curve|overlap|positivity", words, re.I)


def test_a_weak_instrument_warns(page):
    data = confounded(strength=0)
    with pytest.warns(cd.CausalDoseWarning, match="The instrument z is weak"):
        result = cd.estimate(data, page["Instrumental"]("z"), **ROLES, outcome_learner="glm")
    assert "is weak" in result.summary()


@pytest.mark.parametrize("instrument", ["w", "constant"])
def test_a_covariate_or_a_constant_is_no_instrument(page, instrument):
    data = {**confounded(), "constant": np.ones(600)}
    with pytest.raises(cd.DataError, match="must vary, and must not be a covariate"):
        cd.estimate(data, page["Instrumental"](instrument), **ROLES)


def test_selecting_rows_by_their_dose_is_warned_of(page):
    with pytest.warns(cd.CausalDoseWarning, match="selects rows by their dose"):
        cd.estimate(confounded(), page["Instrumental"]("z"), exposure_range=(-1, 3), **ROLES)

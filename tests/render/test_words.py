import attrs
import numpy as np
import pytest
from support.reports import reported
from support.tables import flowing, quick_fit, table

from causaldose.render import safe, words


@pytest.fixture(scope="module")
def analysis():
    return quick_fit().analyze()


def retold(analysis, pvalue, lower, upper, **band):
    limits = {"lower": np.resize(lower, 100), "upper": np.resize(upper, 100)}
    test = attrs.evolve(analysis.test, pvalue=pvalue)
    band = attrs.evolve(analysis.band, **limits, **band)
    return reported(attrs.evolve(analysis, test=test, band=band))


def test_the_floor_is_worded_as_a_floor(analysis):
    assert "p = 0.0001, the smallest possible with 9,999 draws" in analysis.test.summary()


def test_a_large_pvalue_has_its_error_and_proves_nothing(analysis):
    text = retold(analysis, 0.5, -1, 1)
    assert "p = 0.5, Monte Carlo error 0.005 from 9,999 draws" in text
    assert "does not show that the dose has no effect" in text


@pytest.mark.parametrize(
    ("pvalue", "lower", "upper", "target", "said"),
    [
        (0.01, -1, 1, "centered", "contains a flat curve although"),
        (0.05, -1, 1, "slope", "contains a flat curve although"),
        (0.01, [4, 5], [6, 7], "curve", "contains a flat curve although"),
        (0.07, [-1, 0.1], 1, "centered", "different statistics"),
        (0.07, [4, 6], [5, 7], "curve", "excludes a flat curve although"),
        (0.01, 0.5, 2, "ratio", "contains a flat curve (a ratio of 1) although"),
        (0.01, [0.5, 1.1], 2, "ratio", None),
        (0.01, [-1, 0.1], 1, "centered", None),
        (0.5, -1, 1, "centered", None),
    ],
)
def test_only_a_disagreement_is_explained(analysis, pvalue, lower, upper, target, said):
    text = retold(
        analysis, pvalue, lower, upper, target=target, reference=0.0 if target == "ratio" else None
    )
    assert said in text if said else "although" not in text


@pytest.mark.parametrize(
    ("rule", "said"),
    [("auto", "The data chose"), ("given", "was given"), ("plug-in", "undercover")],
)
def test_a_band_states_its_roughness(analysis, rule, said):
    details = analysis.band.details | {"bump_height": 0.3481, "bump_width": 1234.5}
    text = flowing(attrs.evolve(analysis.band, details=details, roughness_rule=rule).summary())
    assert "a bump of 0.35 in the mean outcome, 1,200 dose units wide" in text
    assert said in text


def test_what_components_report_is_attributed(analysis):
    assert "freedom" not in (analysis.summary() + analysis.band.summary())
    test = attrs.evolve(analysis.test, details={"kappa": 2.5})
    band = attrs.evolve(analysis.band, details={"steps": 7})
    text = reported(attrs.evolve(analysis, test=test, band=band))
    assert "In the test, kappa: 2.5. In the band, steps: 7." in text


def test_the_table_tells_a_long_tails_doses_apart():
    band = quick_fit(table().assign(a=lambda d: np.exp(3 * d.a)), covariates=[]).band()
    rows = [
        line.split() for line in band.summary().split("pointwise\n")[1].split("\n\n")[0].split("\n")
    ]
    assert len({row[0] for row in rows}) == len(rows) >= 5


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (words.number(999.7), "1,000"),
        (words.number(-0.0), "0"),
        (words.number(1.23456e-7), "1.23e-07"),
        (words.probability(1e-6), "0.000001"),
        (words.percent(0.999), "99.9%"),
        (words.span(2000.1, 2000.4), "2000.1 to 2000.4"),
        (words.aligned([-0.0001, 1.5], 2), ["0.00", "1.50"]),
        (safe.for_terminal("a\x1b[2J\n\u202eé"), "a\\x1b[2J\\n\\u202eé"),
        (safe.for_terminal("a\r\nb", multiline=True), "a\\r\nb"),
        (safe.for_plot("$x$"), r"\$x\$"),
        (safe.for_plot("abcdefghijkl", 6), "abc…kl"),
        ([safe.for_csv(x) for x in ("=1", " @a", "-b", "a=1")], ["'=1", "' @a", "'-b", "a=1"]),
    ],
)
def test_wording(found, expected):
    assert found == expected

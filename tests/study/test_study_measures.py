"""The measures of estimates, bands and warnings, with plugins whose answers are known."""

import shutil
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest
from support.studies import CHEAP, design, method

import causaldose as cd
from causaldose.core.inquiry import Decision, Envelope
from causaldose.plugin import Sample
from causaldose.study import load_study, measures
from causaldose.study.store import pack

SAVED = Path(__file__).parent / "saved"
DOSES = np.linspace(0, 1, 81) ** 2


@attrs.frozen
class Line:
    """The curve height + a, at the same skewed doses every time."""

    height: float = 2.0

    def draw(self, n, rng):
        dose = np.resize(DOSES, n)
        outcome = self.curve(dose) + rng.random(n)
        return Sample(outcome=outcome, dose=dose, covariates=rng.random((n, 1)))

    def curve(self, dose):
        return self.height + dose


@attrs.frozen
class Drawn:
    """Line's truth plus shift * a, give or take half * (1 + a); pointwise, give or take 0.05."""

    shift: float = 0.0
    half: float = 0.2
    warns: bool = False
    targets = frozenset({"curve", "centered", "contrast", "slope", "ratio"})
    uses = frozenset({"span"})

    def band(self, inquiry, target):
        if self.warns:
            warnings.warn("band", cd.CausalDoseWarning, stacklevel=1)
        a, half = target.doses, self.half * (1 + target.doses)
        true = {"curve": 2 + a, "centered": a - DOSES.mean(), "contrast": a, "ratio": 1 + a / 2}
        middle = true.get(target.name, 1 + 0 * a) + self.shift * a
        return Envelope(
            estimate=middle,
            lower=middle - half,
            upper=middle + half,
            pointwise_lower=middle - 0.05,
            pointwise_upper=middle + 0.05,
        )


@attrs.frozen
class Formula:
    pvalue: float
    warning: type | None = None

    def test(self, inquiry, null):
        if self.warning:
            warnings.warn("test", self.warning, stacklevel=1)
        return Decision(statistic=1.0, pvalue=self.pvalue)


def study(*methods, **keys):
    return design(scenarios=[Line()], sample_sizes=[81], methods=list(methods)) | keys


def banded(label, band, test=None, **options):
    return method(label, test=test and {"method": test}, band={"method": band} | options)


def test_measures_equal_their_closed_forms(run):
    at = [0, 0.1, 0.4, 0.7, 1]
    result = run(
        study(
            banded("curve", Drawn(-0.1), target="curve", at=at),
            banded("ratio", Drawn(0.1), target="ratio", reference=0, at=at),
        )
    )
    curve, ratio = result.summary.itertuples()
    for row in (curve, ratio):
        assert row.bias == pytest.approx(0.1 * np.mean(at))
        assert row.rmse == pytest.approx(0.1 * np.sqrt(np.mean(np.square(at))))
        assert row.central_width == pytest.approx(0.4 * (1 + DOSES[2:-2].mean()))
        assert row.coverage == 1
    assert (curve.pointwise_coverage, ratio.pointwise_coverage) == (3 / 5, 2 / 4)
    assert result.bands.query("method == 'ratio'")["truth"].tolist() == [1 + a / 2 for a in at]
    assert result.replicates["roughness"].isna().all()


def test_a_span_has_its_own_axis_and_a_comparable_central_width(run):
    result = run(study(*(banded(str(span), Drawn(), span=span) for span in (1, 0.95, 0.5))))
    whole, central, half = result.summary["central_width"]
    assert whole == pytest.approx(central)
    assert np.isnan(half)
    axis = result.bands.query("method == '0.5'")["dose"]
    assert (len(axis), axis.min(), axis.max()) == (41, 0.25**2, 0.75**2)
    assert result.summary["rmse"].max() < 1e-12


@pytest.mark.parametrize(
    ("options", "edge"),
    [
        ({"target": "curve"}, 1 / 3),
        ({"target": "centered"}, DOSES.mean()),
        ({"target": "contrast", "reference": 0}, 1 / 2),
        ({"target": "ratio", "reference": 0}, 1 / 4),
        ({"target": "slope"}, 1),
    ],
)
def test_a_flat_curve_fits_once_the_band_is_wide_enough(run, options, edge):
    methods = [banded(str(k), Drawn(half=edge + k), **options) for k in (-0.001, 0.001)]
    assert run(study(*methods, replicates=1)).summary["excludes_flat"].tolist() == [1, 0]


def test_a_ratio_to_a_true_zero_is_refused(run):
    ratio = banded("ratio", Drawn(), target="ratio", reference=0)
    with pytest.raises(cd.OptionError, match="positive at the reference"):
        run(study(ratio, scenarios=[Line(0)]))


def test_strong_and_silent_rejections(run):
    methods = [
        banded("silent", Drawn(), Formula(0.001)),
        banded("weak", Drawn(), Formula(0.002)),
        banded("accepts", Drawn(), Formula(0.5)),
        banded("warns", Drawn(half=9), Formula(0.001, cd.OverlapWarning)),
        banded("foreign warning", Drawn(), Formula(0.01, RuntimeWarning)),
        banded("only the band warns", Drawn(warns=True), Formula(0.01)),
    ]
    summary = run(study(*methods)).summary
    assert summary["excludes_flat_if_strong"].fillna(-1).tolist() == [1, -1, -1, 0, -1, -1]
    assert summary["warning_rate"].tolist() == [0, 0, 0, 1, 0, 1]
    assert summary["silent_rejection_rate"].tolist() == [1, 1, 0, 0, 1, 1]


def test_the_errors_of_bias_and_rmse_match_their_spread_over_studies():
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        errors = [1, -0.5, 0.6] + rng.normal(size=(60, 3)) / 2 + rng.normal(size=(60, 1)) / 2
        each = np.sqrt((errors**2).mean(axis=1))
        errors[:20, 0] = np.nan  # bands that stop short of a dose
        found.append(measures.bias([pack(row) for row in errors]) | measures.rmse(list(each)))
    for name, true in (("bias", 0.7), ("rmse", np.sqrt(1.61 / 3 + 0.5))):
        values, claimed = np.array([(x[name], x[f"{name}_se"]) for x in found]).T
        assert values.mean() == pytest.approx(true, rel=0.02)
        assert claimed.mean() == pytest.approx(values.std(), rel=0.15)


def test_adjustments_change_the_result_and_override_a_scenarios_max_ratio(run):
    class Capped(Line):
        fit_options = {"max_ratio": 1}  # noqa: RUF012

    lists = {"none": [], "cap": ["truncate(1)"]}
    methods = [method(k, fit=CHEAP | {"adjustments": x}) for k, x in lists.items()]
    result = run(study(*methods, method("own"), scenarios=[Capped()], replicates=1))
    none, cap, own = result.replicates["statistic"]
    assert none != cap == own


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fit": CHEAP | {"adjustments": ["balance", "truncate"]}}, "fit.adjustments was"),
        ({"test": {"method": Formula(0.2)}}, "test.method was"),
        ({"band": {"method": Drawn(0.1)}}, "band.method was"),
        ({"band": {"method": Drawn(), "span": 0.9}}, "band.span was 1.0 and is now 0.9"),
    ],
)
def test_adjustments_tests_and_bands_are_design(run, change, message):
    first = banded("one", Drawn(), Formula(0.1))
    first["fit"] = CHEAP | {"adjustments": ["truncate", "balance"]}
    folder = run(study(first, replicates=1)).folder
    with pytest.raises(cd.OptionError, match=message):
        run(study(first | change), output=folder)


def test_a_released_folder_opens_with_empty_new_measures_and_is_not_extended(run, tmp_path):
    result = load_study(SAVED)
    assert result.summary.loc[:, "bias":].isna().all(axis=None)
    assert result.replicates.loc[:, "rmse":].isna().all(axis=None)
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    with pytest.raises(cd.OptionError, match=r"(?s)another design.*load_study"):
        run(design(), output=folder)
    assert (folder / "study.json").read_bytes() == (SAVED / "study.json").read_bytes()


def test_replicates_that_recorded_other_measures_are_not_mixed(run, monkeypatch):
    folder = run(design(replicates=1)).folder
    monkeypatch.setattr("causaldose.study.manifest._MEASURES_VERSION", 99)
    with pytest.raises(cd.OptionError, match=r"version of the measures was \d+ and is now 99"):
        run(design(), output=folder)

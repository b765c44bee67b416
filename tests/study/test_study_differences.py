"""Paired differences from a baseline, and bands whose limits are infinite."""

import json
import statistics

import attrs
import numpy as np
import pandas as pd
import pytest
from support.studies import CHEAP, FEW, assert_same, design, method

from causaldose.builtins.bands.spline.band import SplineBand
from causaldose.study import measures, replicate
from causaldose.study.summary import summary_text

SHIFT = {"estimand": "shift(add=0.1)"}


def test_differences_equal_a_plain_transcription_though_replicates_fail(run, monkeypatch):
    monkeypatch.setattr("causaldose.study.manifest._TRUTH_ROWS", 2_000)
    test = replicate._test

    def sometimes(fitted, options):
        if fitted.provenance.settings["seed"] % options["n_resamples"] % 4 == 0:
            raise ValueError("no answer")
        return test(fitted, options)

    monkeypatch.setattr(replicate, "_test", sometimes)
    other = {"n_resamples": 101, "function_class": "monotone(direction='decreasing')"}
    methods = [
        method("base", band=FEW, estimate=SHIFT),
        method("other", test=other, band=FEW | {"level": 0.5}, estimate=SHIFT | {"level": 0.5}),
    ]
    study = design(replicates=16, scenarios=["setting-2"], methods=methods, baseline="base")
    result = run(study | {"alpha": 0.3})
    rows = result.replicates.assign(estimate_width=lambda x: x["upper"] - x["lower"])
    base, own = (rows[rows["method"] == x].to_dict("records") for x in ("base", "other"))
    (found,) = result.differences.to_dict("records")
    assert (found["method"], found["baseline"], found["measure"]) == ("other", "base", "power")
    for name, column in [
        ("rejection_rate", "rejected"),
        ("coverage", "covered"),
        ("width", "width"),
        ("central_width", "central_width"),
        ("estimate_coverage", "estimate_covered"),
        ("estimate_width", "estimate_width"),
    ]:
        pairs = [(a[column], b[column]) for a, b in zip(own, base, strict=True)]
        gaps = [float(a) - float(b) for a, b in pairs if pd.notna(a) and pd.notna(b)]
        assert statistics.stdev(gaps) > 0
        assert found[name] == pytest.approx(statistics.mean(gaps))
        assert found[f"{name}_se"] == pytest.approx(statistics.stdev(gaps) / len(gaps) ** 0.5)
    lost = [a["failed"] or b["failed"] for a, b in zip(own, base, strict=True)]
    assert result.summary["failures"].max() < sum(lost) == found["failures"]
    assert (found["replicates"], found["tests"], found["bands"]) == (16, 16 - sum(lost), 16)
    assert found["width_se"] < np.hypot(*result.summary["width_se"])


def test_a_baseline_is_matched_on_its_open_factors_and_may_be_changed(run):
    methods = [method(x, band=FEW | {"level": "{nominal}"}) for x in "ab"]
    study = design(factors={"nominal": [0.5, 0.9]}, methods=[*methods, method("c", band=FEW)])
    first = run(study)
    assert first.differences.empty
    gaps = run(study | {"baseline": "a"}, output=first.folder).differences
    assert list(zip(gaps["method"], gaps["nominal"], strict=True)) == [
        (label, level) for label in "bc" for level in (0.5, 0.9)
    ]
    low, high, *_, highest = first.summary["width"]
    assert gaps["width"].tolist() == pytest.approx([0, 0, highest - low, highest - high])
    assert gaps["width_se"][:2].tolist() == [0, 0]
    held = {"method": "a", "nominal": 0.9}
    gaps = run(study | {"baseline": held}, output=first.folder).differences
    assert set(gaps["baseline"]) == {"a, nominal = 0.9"}
    assert gaps["width"].tolist() == pytest.approx([low - high, low - high, 0, highest - high])


def test_the_error_of_a_paired_difference_of_medians_is_its_spread():
    rng = np.random.default_rng(0)
    shared, own = rng.exponential(size=(2, 2_000, 100))
    first, second = 3 * shared + own, 3 * shared
    spread = np.std(np.median(first, axis=1) - np.median(second, axis=1))
    found = [measures.median("x", list(first[k]), list(second[k])) for k in range(20)]
    assert found[0]["x"] == statistics.median(first[0]) - statistics.median(second[0])
    assert np.mean([x["x_se"] for x in found]) == pytest.approx(spread, rel=0.2)


class Unbounded:
    """The default band, moved by `shift`, and with one limit infinite at each end."""

    def __init__(self, shift):
        self.shift, self.targets, self.uses = shift, SplineBand.targets, SplineBand.uses

    def band(self, *arguments):
        found = SplineBand().band(*arguments)
        lower, upper = found.lower + self.shift, found.upper + self.shift
        lower[:5], upper[-5:] = -np.inf, np.inf
        lines = {"lower": lower, "upper": upper, "estimate": found.estimate + self.shift}
        return attrs.evolve(found, pointwise_lower=None, pointwise_upper=None, **lines)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_infinite_limits_are_measured_stored_and_shown(run):
    methods = [method("finite", band=FEW)]
    methods += [method(str(x), band=FEW | {"method": Unbounded(x)}) for x in (0, 100)]
    study = design(methods=methods, baseline="0", replicates=3)
    result = run(study)
    finite, unbounded, moved = result.summary.to_dict("records")
    assert not result.summary["failures"].any()
    assert (unbounded["coverage"], moved["coverage"], moved["excludes_flat"]) == (1, 0, 1)
    assert unbounded["width"] == unbounded["central_width"] == np.inf
    assert finite["median_width"] <= unbounded["median_width"] < 1.5 * finite["median_width"]
    widths = result.replicates.query("method == '0'")["median_width"]
    assert unbounded["median_width"] == statistics.median(widths)
    gaps = result.differences
    assert gaps["width"][0] == -np.inf
    assert np.isnan(gaps["width"][1])
    expected = [finite["median_width"] - unbounded["median_width"], 0]
    assert gaps["median_width"].tolist() == pytest.approx(expected)
    own, others = (result.bands[result.bands["method"] == x] for x in ("0", "finite"))
    assert own["dose"].tolist() == others["dose"].tolist()
    assert (own["lower"].iloc[0], own["upper"].iloc[-1]) == (-np.inf, np.inf)
    for line in (result.folder / "store.jsonl").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    assert "infinity" in summary_text(result)
    assert "nan" not in summary_text(result) + result.to_latex()
    assert r"\caption{Median width}" in result.to_latex()
    assert "Infinite values are not drawn" in result.figure("width").get_label()
    assert_same(run(study, output=result.folder).replicates, result.replicates)


def test_the_minimal_recipe_and_the_monotone_band_run_in_a_study(run):
    monotone = FEW | {"method": "monotone('increasing')"}
    methods = [method("minimal", fit=CHEAP | {"recipe": "minimal"}), method("rises", band=monotone)]
    summary = run(design(scenarios=["paper('step')"], sample_sizes=[200], methods=methods)).summary
    assert summary["failures"].tolist() == [0, 0]
    assert summary["skipped"].isna().all()
    assert summary["coverage"][1] == 1
    assert 0 < summary["median_width"][1] < summary["width"][1] == np.inf

"""A paper's first table, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support.tables import quick_fit, table

import causaldose as cd

pytestmark = pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
GROUPS = ["<0", "0 or more"]


@pytest.fixture(scope="module")
def data():
    found = table(2000)
    site = pd.cut(found.w2, [-9, -1, 0.5, 9], labels=["north", "a_b", "south"]).astype(str)
    return found.assign(w2=site, weight=np.exp(found.y / 4), unit=np.arange(2000) // 10)


def line(frame, query):
    return frame.query(query)[GROUPS].to_numpy()[0]


def test_it_agrees_with_pandas(data):
    frame = quick_fit(data, weights="weight").covariates_by_dose(groups=[0])
    before, groups = frame.query("weighting == 'before'"), [x for _, x in data.groupby(data.a >= 0)]
    means = [np.average(x.w1, weights=x.weight) for x in groups]
    spreads = [np.sqrt(np.cov(x.w1, aweights=x.weight)) for x in (*groups, data)]
    np.testing.assert_allclose(line(before, "statistic == 'mean'"), means)
    np.testing.assert_allclose(line(before, "statistic == 'sd'"), spreads[:2])
    assert before.smd[0] == pytest.approx(np.ptp(means) / spreads[2])
    for site in data.w2.unique():
        own = before[before.level == site]
        shares = [100 * np.average(x.w2 == site, weights=x.weight) for x in groups]
        np.testing.assert_allclose(line(own, "statistic == 'percent'"), shares)
        assert line(own, "statistic == 'count'").tolist() == [sum(x.w2 == site) for x in groups]
    assert frame.to_latex().count(r"w2: a\_b") == 2


def test_weighting_removes_the_imbalance(data):
    frame = quick_fit(data).covariates_by_dose(groups=[0])
    before, after = frame.query("statistic == 'mean'").smd
    assert before > 0.6
    assert after < 0.1


def test_it_describes_people_and_not_their_person_time(data):
    fit = quick_fit(data.assign(y=(data.y > 0) * 2), person_time="weight")
    assert fit.covariates_by_dose().overall[0] == pytest.approx(data.w1.mean())


def test_imputations_count_each_person_once(data):
    fit = quick_fit(data[:300].assign(w1=data.w1.mask(data.index < 30)), missing="adjust")
    assert fit.covariates_by_dose().query("statistic == 'count'").overall.sum() == 300


def test_a_fit_without_weights_has_one_table(data):
    for fit in quick_fit(data, fixed_effects="unit"), quick_fit(data).additive():
        frame = fit.covariates_by_dose()
        assert set(frame.weighting) == {"before"}
        assert "no second table" in frame.to_markdown()


def test_without_covariates_it_is_refused():
    with pytest.raises(cd.OptionError, match="no covariates"):
        quick_fit(covariates=[]).covariates_by_dose()


def test_the_section_is_saved_with_its_numbers(data, tmp_path):
    fit = quick_fit(data[:300])
    fit.analyze(sections=["covariates-by-dose(3)"], n_resamples=199).save(tmp_path / "a.json")
    section = cd.load_result(tmp_path / "a.json").sections["covariates-by-dose(3)"]
    frame = fit.covariates_by_dose(groups=3)
    assert pd.DataFrame(section.values["rows"]).equals(pd.DataFrame(frame))
    assert section.to_markdown() == frame.to_markdown()

"""A user's number meets the data's in the same way, however each was stored or computed."""

import numpy as np
import pandas as pd
import pytest

import causaldose as cd

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}
STEP = np.random.default_rng(0).integers(1, 6, 400)
NOISE = np.random.default_rng(1).normal(size=400)


def fit(dose, **options):
    return cd.fit(outcome=STEP + NOISE, exposure=dose, **QUICK, **options)


@pytest.mark.parametrize(
    ("dose", "unit"),
    [
        (0.1 * STEP, 10),
        ((STEP / 10).astype(np.float32), 10),
        ((STEP / 7).astype(np.float32), 7),
        ((STEP / 3).astype(np.float32).astype(float), 3),
    ],
)
def test_cuts_limits_and_references_find_their_doses(dose, unit):
    found, (one, two, three, four, five) = fit(dose), np.arange(1, 6) / unit
    counts = np.bincount(STEP)[1:]
    assert found.by_dose(groups=[one, two, three, four, five]).n.tolist() == counts.tolist()
    assert fit(dose, exposure_range=(two, four)).n == counts[1:4].sum()
    assert found.shift(at_most=five).estimate == found.shift(at_least=one).estimate == 0
    assert found.shift(at_most=three).details["share_moved"] == pytest.approx(np.mean(STEP > 3))
    assert found.band(target="contrast", reference=five, at=[one, five]).estimate[1] == 0
    assert found.sensitivity(contrast=(one, five)).estimate == pytest.approx(4, abs=0.5)


def test_a_stata_file_gives_the_fit_of_its_decimals(tmp_path):
    table = pd.DataFrame({"dose": (4.5 + NOISE).round(1), "w": STEP / 10, "y": NOISE[::-1]})
    table.astype({"dose": "float32", "w": "float32"}).to_stata(tmp_path / "t.dta")
    roles = {"outcome": "y", "exposure": "dose", "covariates": ["w"]}
    typed, read = (cd.fit(x, **roles, **QUICK) for x in (table, cd.read_table(tmp_path / "t.dta")))
    np.testing.assert_array_equal(typed.rows(), read.rows())


@pytest.mark.filterwarnings("ignore:.*A few rows decide")
def test_a_tiny_shift_is_not_taken_for_rounding():
    found = fit(100 + STEP + NOISE[::-1])
    assert found.shift(add=1e-6).details["share_moved"] > 0.99
    assert found.shift(lambda dose, w: dose * 3 / 3).estimate == 0


@pytest.mark.parametrize("kind", [float, np.float32])
def test_counts_from_shares_are_whole(kind):
    counts = 300 * np.array([0.07, 0.93, 1 / 3, 2 / 3, 0.57, 0.43], dtype=kind)
    cells = {"outcome": [1, 0] * 3, "exposure": [0, 0, 1, 1, 2, 2]}
    assert cd.fit(**cells, frequency_weights=counts, **QUICK).n == 900
    with pytest.raises(cd.DataError, match=r"are 21\.0001"):
        cd.fit(**cells, frequency_weights=np.rint(counts.astype(float)) + 1e-4, **QUICK)


@pytest.mark.parametrize(("kind", "decimals"), [(float, 1), (float, 15), ("f4", 1), ("f4", 15)])
@pytest.mark.parametrize("first", [60, 2000])
def test_times_from_a_start_keep_their_ties_and_the_horizon(kind, decimals, first):
    rng = np.random.default_rng(2)
    start, event = (first + rng.uniform(0, 4, 400)).round(decimals), rng.integers(0, 2, 400)
    outcomes = (
        cd.TimeToEvent(time=STEP, event=event, horizon=3),
        cd.TimeToEvent(
            time=(start + STEP).astype(kind), start=start.astype(kind), event=event, horizon=3
        ),
    )
    plain, ages = (cd.fit(outcome=x, exposure=NOISE, **QUICK).rows() for x in outcomes)
    np.testing.assert_allclose(ages["outcome"], plain["outcome"])


@pytest.mark.parametrize("unit", [0.1, 1 / 12])
def test_events_at_the_horizon_count(unit):
    event = NOISE > 0
    outcome = cd.TimeToEvent(time=(unit * STEP).astype("f4"), event=event, horizon=4 * unit)
    found = cd.fit(outcome=outcome, exposure=NOISE[::-1], **QUICK)
    assert found.by_dose().events.sum() == np.sum(event & (STEP <= 4))

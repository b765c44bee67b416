"""The curve's shape in words, and jumps in the plot."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import causaldose as cd
from causaldose.questions.band import findings
from causaldose.questions.band import findings as shape

QUICK = {"outcome_learner": "glm", "exposure_learner": "randomized", "repeats": 1, "rng": 0}
FEW = {"n_resamples": 499}


def trial(dose, mean):
    noise = np.random.default_rng(1).normal(size=len(dose))
    return cd.fit(outcome=mean + noise, exposure=dose, **QUICK)


@pytest.fixture(scope="module")
def arms():
    dose = np.arange(1000) % 5
    return trial(dose, np.array([0, 0, 2, 2, -2])[dose]).band(target="contrast", reference=0, **FEW)


def test_arms_are_told_by_their_doses(arms):
    lower, upper = np.array([[0, -1, 2, 1, -3], [0, 0.5, 3, 2.5, -2]])
    (told,) = shape.statements(attrs.evolve(arms, lower=lower, upper=upper))
    assert "rises between 0 and 2, then falls between 2 and 4." in told
    assert "The lowest dose at which it differs significantly from its value at 0 is 2." in told
    assert "assumes no smoothness" in " ".join(str(arms.summary()).split())


def test_a_band_that_holds_a_flat_curve_says_nothing(arms):
    assert shape.statements(attrs.evolve(arms, lower=-np.arange(5), upper=np.arange(5))) == []


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=5, max_size=5))
def test_the_turns_are_sure_and_none_is_missed(arms, limits):
    lower, width = np.array(limits, dtype=float).T
    upper = lower + width
    rows = shape.turns(attrs.evolve(arms, lower=lower, upper=upper))
    sign = 1 * (lower[None] > upper[:, None]) - (upper[None] < lower[:, None])

    def longest(row, heading):
        later = [1 + longest(x, -heading) for x in range(row + 1, 5) if sign[row, x] == heading]
        return max(later, default=0)

    moves = sign[rows[:-1], rows[1:]]
    assert (np.diff(rows) > 0).all()
    assert moves.all()
    assert (np.diff(moves) != 0).all()
    assert len(moves) == max(longest(row, heading) for row in range(5) for heading in (-1, 1))


def test_the_headline_of_a_valley_tells_both_sides():
    dose = np.linspace(-1, 1, 3000)
    fit = trial(dose, 3 * dose**2)
    assert "the curve falls, then rises." in findings.of_shape(fit.band(**FEW))
    (told,) = shape.statements(fit.band(target="slope", at=[-0.6, 0, 0.6, 0.7], **FEW))
    assert "rises where exposure is 0.6 to 0.7, and falls where exposure is -0.6." in told


def test_a_jump_is_told_saved_and_drawn_as_a_gap(tmp_path):
    dose = np.linspace(0, 10, 1000)
    trial(dose, 3.0 * (dose > 4)).analyze(**FEW).save(tmp_path / "band.json")
    band = cd.load_result(tmp_path / "band.json").band
    assert "jumps up by about" in findings.of_shape(band)
    (line,) = (x for x in band.plot().lines if x.get_label() == "Estimate")
    (gap,) = np.flatnonzero(np.isnan(line.get_ydata()))
    assert line.get_xdata()[gap] == pytest.approx(4, abs=0.1)
    assert np.diff(line.get_ydata()[[gap - 1, gap + 1]]) == pytest.approx(3, abs=0.4)

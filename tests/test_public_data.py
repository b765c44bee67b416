"""The defaults on public data, beside the published findings."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from support.public import FOLDER, needs_public_data

import causaldose as cd

ROOT = Path(__file__).parents[1]

pytestmark = needs_public_data


@pytest.fixture(scope="module")
def analyses():
    return runpy.run_path(str(ROOT / "examples" / "public_data.py"))["analyses"](FOLDER)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("NHEFS", np.polyval([0.0027, -0.109, 2.005], [-20, -10, 0, 10, 20])),
        ("blood lead", [8.39, 8.31, 8.07, 7.48, 7.08]),
        ("Job Corps", [40.8, 49.1, 46.1, 49.5, 42.9]),
    ],
)
def test_the_band_holds_the_published_curve(analyses, name, published):
    options, doses = analyses[name]
    with warnings.catch_warnings(action="ignore"):
        fit = cd.fit(**options, repeats=1, rng=0)
    overlap = [x for x in fit.warnings if x.startswith("Poor overlap")]
    assert ["impossible for some" in x for x in overlap] == [True] * (name == "NHEFS")
    band = fit.band(target="curve", at=doses)
    assert fit.test().pvalue < 0.01
    assert np.all((band.lower <= published) & (published <= band.upper))


def test_location_nearly_determines_air_pollution(analyses):
    options, doses = analyses["PM2.5"]
    with pytest.warns(cd.OverlapWarning):
        fit = cd.fit(**options, repeats=1, rng=0)
    # The published rise shows within areas, but the whole population's curve is beyond the data.
    assert fit.average_slope().estimate > 0
    band = fit.band(target="contrast", reference=doses[0], at=doses[-1:])
    assert band.lower[0] < 0 < 38 < band.upper[0]

"""Numbers that differ only by rounding, and numbers that only seem to."""

import numpy as np
import pytest

from causaldose.numerics.rounding import as_written, snapped


@pytest.mark.parametrize(
    ("value", "mark"),
    [(0.1 * 3, 0.3), (np.float32(4.7), 4.7), (np.float32(2003.4), 2003.4), (0.1 + 0.2 - 0.3, 0)],
)
def test_rounding_is_undone_in_either_direction(value, mark):
    assert snapped([value, mark + 5], [mark]).tolist() == [mark, mark + 5]
    assert snapped(mark, [value, mark + 5]) == float(value)


@pytest.mark.parametrize(
    ("values", "marks"),
    [
        ([0, 1e-9, 1e-6, 1e3], [2e-9]),  # a dilution series
        ([0, 5_000_000], [5_000_001]),  # whole numbers
        (1.7e9 + np.array([0.25, 10.5]), [1.7e9 + 0.5]),  # seconds since 1970
        ([np.nan, np.inf, 1.5], [-np.inf, 1, np.inf]),
        ([0.3], []),
    ],
)
def test_numbers_that_do_differ_stay(values, marks):
    np.testing.assert_array_equal(snapped(values, marks), values)


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_decimals_come_back_from_single_precision(decimals):
    drawn = np.random.default_rng(0).uniform(-900, 900, 500)
    written = np.array([*(float(f"{x:.{decimals}f}") for x in drawn), 0, np.nan, np.inf])
    single = written.astype(np.float32)
    for stored in (single, single.astype(float), written / 7 * 7):
        np.testing.assert_array_equal(as_written(stored), written)


def test_measurements_keep_every_digit():
    drawn = np.random.default_rng(0).normal(size=200)
    for values in (drawn, drawn.astype(np.float32), 1e9 + drawn / 100, 1e-30 * drawn):
        np.testing.assert_array_equal(as_written(values), values)


def test_long_identifiers_stay_apart():
    households = np.array([1e11 + 0.1, 1e11 + 0.2, 2e11 + 0.1])
    np.testing.assert_array_equal(as_written(households), households)

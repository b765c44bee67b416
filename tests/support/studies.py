"""Small, cheap simulation studies."""

import pandas as pd

CHEAP = {"outcome_learner": "glm", "exposure_learner": "normal", "folds": 2, "grid": 8}
FEW = {"n_resamples": 99}


def method(label="cheap", **keys):
    return {"label": label, "fit": CHEAP, "test": FEW} | keys


def design(**keys):
    return {
        "seed": 7,
        "replicates": 2,
        "sample_sizes": [60],
        "scenarios": ["setting-1"],
        "methods": [method()],
    } | keys


def assert_same(left, right):
    """Two tables of replicates are exactly equal, apart from their times."""
    left, right = (
        table.drop(columns=table.filter(like="seconds").columns).reset_index(drop=True)
        for table in (left, right)
    )
    assert len(left)
    pd.testing.assert_frame_equal(left, right, check_exact=True)

"""The imputer under the releases of scikit-learn."""

import sys

import sklearn.experimental
from support.tables import quick_fit, table


def test_an_imputer_that_is_stable_is_not_enabled_again(monkeypatch):
    """From scikit-learn 1.10, the module that enables it warns when it is imported."""
    data = table()
    data.loc[:9, "w1"] = None
    first = quick_fit(data, missing="adjust")  # after which any release has the class
    monkeypatch.delattr(sklearn.experimental, "enable_iterative_imputer", raising=False)
    monkeypatch.setitem(sys.modules, "sklearn.experimental.enable_iterative_imputer", None)
    assert quick_fit(data, missing="adjust").rows().equals(first.rows())

import re
import subprocess
import sys

import numpy as np
import pytest
from support import broken

import causaldose as cd
from causaldose.plugin import FunctionSpace
from causaldose.testing import ConformanceError, check_component, conformance_tests

AUTHORS_FILE = """
from causaldose.testing import conformance_tests
test_folds = conformance_tests(
    "folds", "kfold", "none", expected_failures={"never_trains_on_predicted_rows": "On purpose."}
)
test_scenario = conformance_tests("scenario", "nonlinear")
test_misspelled = conformance_tests("bootstrap", "gausian")

class Transposed:
    def draw(self, influence, n_draws, rng):
        return rng.normal(size=(influence.shape[1], n_draws))

test_shape = conformance_tests("bootstrap", Transposed())
"""


def test_pytest_gets_one_named_case_a_check(tmp_path):
    (tmp_path / "test_mine.py").write_text(AUTHORS_FILE)
    command = [sys.executable, "-m", "pytest", "-v", "-p", "no:cacheprovider"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    for line in [
        "test_folds[kfold-predicts_every_row_once] PASSED",
        "test_folds[kfold-never_trains_on_predicted_rows] FAILED",
        "Take it out of expected_failures",
        "test_folds[none-never_trains_on_predicted_rows] XFAIL",
        "test_folds[none-never_trains_on_predicted_clusters] FAILED",
        "test_scenario[nonlinear-density_fits_the_data] SKIPPED",
        "Did you mean 'gaussian'?",
        "ConformanceError: The bootstrap 'Transposed' fails handles_singular_scores",
    ]:
        assert line in output
    assert not re.search(r"causaldose.(core|testing).\w+\.py", output), "it shows our own frames"


def test_a_notebook_needs_no_pytest_and_no_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytest", None)
    cell = {"__name__": "__main__", "Base": broken.Bootstrap}
    exec("class Mine(Base): pass", cell)
    assert set(check_component("bootstrap", cell["Mine"]()).values()) == {"passed"}


def test_every_failure_is_reported_at_once():
    with pytest.raises(ConformanceError) as caught:
        check_component("folds", "none")
    assert re.findall(r"fails (\w+)", str(caught.value)) == [
        "never_trains_on_predicted_rows",
        "never_trains_on_predicted_clusters",
    ]


def test_one_fault_is_told_once_with_the_checks_that_it_stops():
    class Transposed:
        def prepare(self, design):
            return FunctionSpace(basis=design.dose[None], maximizer=np.sign)

    with pytest.raises(ConformanceError) as caught:
        check_component("function-class", Transposed())
    message = str(caught.value)
    assert message.count("the shape must be") == 1
    assert re.search("same fault stops supremum_is_nonnegative, .*runs_in_an_analysis", message)
    assert caught.value.__cause__ is None


def test_the_authors_own_traceback_is_kept():
    with pytest.raises(ConformanceError) as caught:
        check_component("outcome-learner", broken.Outcome("needs covariates"))
    assert isinstance(caught.value.__cause__, IndexError)


@pytest.mark.parametrize(
    ("arguments", "expected", "message"),
    [
        (("fold", "kfold"), None, "Did you mean 'folds'"),
        (("folds",), None, "Give conformance_tests a cross-fitting scheme"),
        (("folds", "kfold"), {"pickle": "?"}, "Did you mean 'pickles'"),
        (("folds", "kfold"), ["pickles"], "must be a dict"),
    ],
)
def test_misuse_is_refused(arguments, expected, message):
    with pytest.raises(cd.OptionError, match=message):
        conformance_tests(*arguments, expected_failures=expected)

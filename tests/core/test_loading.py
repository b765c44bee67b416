import pytest
from support.plugins import SIGNS, isolated_site

import causaldose as cd
from causaldose.core.registry import REGISTRY
from causaldose.plugin import resolve

HOOK = "from causaldose.plugin import hookimpl\n@hookimpl\n"
FAULTS = {
    "import": ("import no_such_module_anywhere", "ModuleNotFoundError.*no_such_module_anywhere"),
    "syntax": ("def (", "SyntaxError"),
    "exit": ("raise SystemExit(3)", "SystemExit"),
    "missing module": (None, "ModuleNotFoundError"),
    "no hook": ("x = 1", "implements no hook"),
    "misspelled": (
        SIGNS.replace("causaldose_bootstraps", "causaldose_bootstrap"),
        "not a hook. Did you mean 'causaldose_bootstraps'",
    ),
    "undecorated": (SIGNS.replace("@hookimpl", ""), "lacks the @hookimpl"),
    "interface": (SIGNS + "CAUSALDOSE_INTERFACE = 2", "targets plugin interface 2"),
    "hook argument": (HOOK + "def causaldose_folds(registry): pass", "registry"),
    "hook raises": (HOOK + "def causaldose_folds(): 1 / 0", "ZeroDivisionError"),
    "not a dict": (HOOK + "def causaldose_folds(): return [int]", "must return a dict"),
    "bad name": (HOOK + "def causaldose_folds(): return {'a b': int}", "'a b' cannot name"),
    "instance": (HOOK + "def causaldose_folds(): return {'a': 1}", "as a class or a function"),
}


@pytest.fixture
def site(tmp_path):
    with isolated_site(tmp_path / "site") as site:
        yield site


def suppliers():
    return {entry.distribution for entry in REGISTRY.entries()} - {"causaldose"}


def test_a_plugin_is_found_with_its_origin(site):
    site.install("Good_One")
    component = resolve("bootstrap", "signs(size=2)")
    assert (component.value.size, component.distribution, component.version) == (
        2,
        "good-one",
        "1.2",
    )
    assert resolve("bootstrap", component.value).distribution == "good-one"
    assert REGISTRY.problems() == []


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_plugin_is_named_and_stops_nothing(site, fault):
    source, message = FAULTS[fault]
    site.install("bad", source)
    site.install("good")
    assert [problem.plugin for problem in REGISTRY.problems()] == ["bad"]
    with pytest.warns(cd.CausalDoseWarning, match=f"'bad' is not loaded.*{message}"):
        assert resolve("bootstrap", "signs").distribution == "good"
    with pytest.raises(cd.OptionError, match=f"'bad' is not loaded.*{message}"):
        resolve("folds", "a")


def test_a_damaged_entry_point_file_stops_nothing(site):
    site.install("bad", points="no equals sign")
    site.install("good")
    assert [problem.plugin for problem in REGISTRY.problems()] == ["bad"]
    assert suppliers() == {"good"}


def test_a_module_listed_twice_does_not_clash_with_itself(site):
    site.install("good", points="one = good\ntwo = good")
    assert REGISTRY.problems() == []
    assert resolve("bootstrap", "signs").distribution == "good"


def test_an_optional_hook_of_a_later_release_is_allowed(site):
    site.install("good", SIGNS + "@hookimpl(optionalhook=True)\ndef causaldose_later(): pass")
    assert (REGISTRY.problems(), suppliers()) == ([], {"good"})


def test_a_clash_names_both_and_is_settled_by_a_prefix(site):
    site.install("one")
    site.install("two")
    with pytest.raises(cd.PluginError, match="'one:signs' or 'two:signs'"):
        resolve("bootstrap", "signs")
    assert resolve("bootstrap", "Two:signs").distribution == "two"
    assert "one and two" in REGISTRY.problems()[0].message


def test_a_plugin_cannot_displace_a_built_in(site):
    site.install("rival", SIGNS.replace('"signs"', '"gaussian"'))
    with pytest.raises(cd.PluginError, match="causaldose and rival"):
        resolve("bootstrap", "gaussian")
    assert resolve("bootstrap", "causaldose:gaussian").distribution == "causaldose"


@pytest.mark.parametrize(
    ("setting", "loaded", "missing"),
    [
        ("none", set(), []),
        ("", set(), []),
        ("My_One", {"my-one"}, []),
        ("my-one, short", {"my-one", "two"}, []),
        ("two,typo", {"two"}, ["typo"]),
    ],
)
def test_the_environment_limits_what_loads(site, monkeypatch, setting, loaded, missing):
    site.install("my-one")
    site.install("two", SIGNS.replace('"signs"', '"others"'), points="short = two")
    site.install("bad", "raise RuntimeError")
    monkeypatch.setenv("CAUSALDOSE_PLUGINS", setting)
    assert suppliers() == loaded
    assert [problem.plugin for problem in REGISTRY.problems()] == missing


def test_a_failing_adapter_is_passed_over(site):
    site.install("bad", HOOK + "def causaldose_adapt(value): return value.missing")
    known = cd.KnownOutcome(max)
    with pytest.warns(cd.CausalDoseWarning, match="'bad' was passed over"):
        assert resolve("outcome-learner", known).value is known


def test_an_adapter_wraps_a_foreign_object(site):
    site.install("good", SIGNS + "@hookimpl\ndef causaldose_adapt(value): return Signs(value)")
    assert resolve("bootstrap", 3.0).value.size == 3.0


def test_naming_another_librarys_class_does_not_claim_its_objects(site):
    from sklearn.linear_model import Lasso

    source = "def causaldose_outcome_learners(): return {'ridge': Ridge}"
    site.install("good", f"from sklearn.linear_model import Ridge\n{HOOK}{source}")
    assert resolve("outcome-learner", "ridge").distribution == "good"
    assert resolve("outcome-learner", Lasso()).distribution is None

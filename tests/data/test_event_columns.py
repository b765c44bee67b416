"""What an event column means, a dose that accrues, and roles that take one column."""

import numpy as np
import pandas as pd
import pytest

import causaldose as cd

QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "rng": 0}


def cohort(n=400, slope=0.0):
    rng = np.random.default_rng(0)
    dose = rng.lognormal(0, 0.7, n)
    full, lost = rng.exponential(4 * dose**slope), rng.uniform(0, 10, n)
    table = {"dose": dose, "time": np.minimum(full, lost), "event": 1 * (full < lost)}
    return pd.DataFrame(table).assign(young=np.arange(n) % 3 == 0)


def fit(table, options=None, **outcome):
    outcome = cd.TimeToEvent(horizon=2, **outcome)
    return cd.fit(table, outcome=outcome, exposure="dose", **QUICK, **(options or {}))


def n_events(found):
    return found.by_dose().events.sum()


def test_a_subset_without_deaths_has_none():
    table = cohort()
    table["event"] = np.where(table.young, 1, table.event + 1)
    with pytest.raises(cd.DataError, match="No row has the event"):
        fit(table, {"subset": "young"})


def test_two_causes_in_a_subset_are_not_the_coding_of_r():
    table = cohort()
    table["event"] = np.where(table.young, 0, table.event + 1)
    with pytest.raises(cd.DataError, match="not clear"):
        fit(table, {"subset": ~table.young})
    found = fit(table, {"subset": ~table.young}, censored=0)
    assert n_events(found) == np.sum(~table.young & (table.time <= 2))


def test_a_code_in_rows_left_out_raises_no_doubt():
    table = cohort()
    table["event"] = table.event.mask(table.young, 9)
    found = fit(table, {"subset": ~table.young})
    assert n_events(found) == np.sum((table.event == 1) & (table.time <= 2))


def test_a_rate_in_a_subset_without_events_is_refused():
    table = cohort()
    ill = np.where(table.young | (table.event == 0), "Not ill", "Ill")
    table["ill"] = pd.Categorical(ill, ["Ill", "Not ill"], ordered=True)
    with pytest.raises(cd.DataError, match=r"constant \(0 "):
        cd.fit(table, outcome="ill", person_time="time", exposure="dose", subset="young")


@pytest.mark.parametrize("slip", ["alive.", "alvie", "NA", "lost to follow-up"])
def test_a_doubtful_label_is_named(slip):
    table = cohort()
    table["event"] = np.where(table.event, "dead", "alive")
    table.loc[table.index[table.event == "alive"][:4], "event"] = slip
    with pytest.warns(cd.CausalDoseWarning, match=slip):
        fit(table, censored="alive")


def test_a_binary_outcome_with_a_slip_lists_its_labels():
    with pytest.raises(cd.DataError, match=r"'yes\.'.*misspelled"):
        cd.fit(outcome=["yes", "no"] * 20 + ["yes."], exposure=np.arange(41))


@pytest.mark.parametrize("name", ["CNSR", "censored", "isCensored", "os_cens", "alive", "PFSCNSR"])
def test_a_flag_of_censoring_warns_until_its_code_is_given(name):
    table = cohort()
    table[name] = table.event == 0
    with pytest.warns(cd.CausalDoseWarning, match="censored=True if so"):
        fit(table, event=name)
    assert n_events(fit(table, event=name, censored=True)) == n_events(fit(table))


@pytest.mark.parametrize(
    "name", ["uncensored", "not_censored", "census", "licensed", "death_censored_loss"]
)
def test_other_names_do_not_warn(name):
    assert not fit(cohort().rename(columns={"event": name}), event=name).warnings


@pytest.mark.parametrize("missing", ["raise", "drop", "adjust"])
@pytest.mark.parametrize(("status", "blank"), [(0, np.nan), (0, 0), (1, np.nan)])
def test_times_of_one_kind_of_row_are_refused(missing, status, blank):
    table = cohort()
    table["time"] = table.time.mask(table.event == status, blank)
    with pytest.raises(cd.DataError, match="last follow-up"):
        fit(table, {"missing": missing})


def test_a_blank_for_no_event_is_refused():
    table = cohort()
    with pytest.raises(cd.DataError, match="fill in 0"):
        fit(table.assign(event=table.event.where(table.event == 1)), {"missing": "drop"})


@pytest.mark.parametrize("closes", [False, True])
def test_a_dose_that_accrues_is_named(closes):
    table = cohort()
    if closes:  # everyone is censored at one time
        table["time"] = table.time.where(table.event == 1, 10)
    with pytest.warns(cd.CausalDoseWarning) as said:
        fit(table.assign(dose=table.dose * table.time))
    assert any("'dose' grows with the time" in str(x.message) for x in said)


def test_a_dose_that_protects_or_follows_the_calendar_is_not():
    assert not fit(cohort(slope=1)).warnings
    rng = np.random.default_rng(1)
    full, closing = rng.exponential(4, 400), rng.uniform(2, 10, 400)
    table = {"time": np.minimum(full, closing), "event": full < closing}
    assert not fit(table | {"dose": closing + rng.uniform(size=400)}).warnings


@pytest.mark.parametrize("role", ["outcome", "exposure", "weights", "strata", "subset"])
@pytest.mark.parametrize("kind", [list, tuple, pd.Index, np.array])
def test_a_role_of_one_column_refuses_two_names(role, kind):
    roles = {"outcome": "event", "exposure": "dose", role: kind(["time", "young"])}
    said = "causaldose-mixtures" if role == "exposure" else f"The {role} must be one column"
    with pytest.raises(cd.DataError, match=said):
        cd.fit(cohort(), **roles)


def test_person_time_gets_the_same_checks():
    table, roles = cohort(), {"outcome": "event", "exposure": "dose", "person_time": "time"}
    assert not cd.fit(table, **roles, **QUICK).warnings
    with pytest.raises(cd.DataError, match="'time' gives no follow-up time"):
        cd.fit(table.assign(time=table.time.where(table.event == 1)), **roles, missing="drop")
    with pytest.warns(cd.CausalDoseWarning) as said:
        cd.fit(table.assign(dose=table.dose * table.time), **roles, **QUICK)
    assert any("'dose' grows with the time" in str(x.message) for x in said)


def test_a_death_that_would_be_read_as_censoring_warns(tmp_path):
    table, path = cohort(), tmp_path / "cohort.dta"
    labels = {"event": {1: "Deceased", 2: "Living"}}
    table.assign(event=2 - table.event).to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(cd.CausalDoseWarning, match="censored='Living' if so"):
        fit(cd.read_table(path))
    assert n_events(fit(cd.read_table(path), censored="Living")) == n_events(fit(table))


def test_a_stray_nine_is_named():
    table = cohort()
    table.loc[:2, "event"] = 9
    with pytest.warns(cd.CausalDoseWarning, match="9 counts as the event"):
        fit(table, censored=0)


def test_a_time_from_two_single_precision_ages_reaches_the_horizon():
    table = cohort().assign(time=lambda x: np.ceil(x.time))
    age = np.random.default_rng(0).uniform(40, 80, len(table)).round(1)
    elapsed = (age + table.time).astype("float32") - age.astype("float32")
    assert (elapsed[table.time == 2] > 2).any()
    assert n_events(fit(table.assign(time=elapsed))) == n_events(fit(table))

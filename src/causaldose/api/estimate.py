"""`estimate`: one estimand's numbers from the user's data, without the curve."""

from collections.abc import Mapping
from typing import Any

import attrs

from causaldose.api.entry import Check, FitOptions, set_up
from causaldose.core.component import Component, check_designs, check_pairing
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.core.sample import DataRecord, Sample
from causaldose.data.roles import EXPOSURES, ROLE_NAMES, Roles, estimand_roles
from causaldose.engine.fixed_effects import review_adoption
from causaldose.errors import OptionError, recorded_warnings, suggest, warn
from causaldose.questions.choices import check_level
from causaldose.questions.estimate import Estimate, as_estimand, ask_estimate
from causaldose.questions.state import EstimandState
from causaldose.tables.text import option


def estimate(
    data: Any,
    estimand: object,
    *,
    outcome: Any,
    exposure: Any = None,
    covariates: Any = None,
    level: float = 0.95,
    by: str | None = None,
    **options: Any,
) -> Estimate:
    """One estimand's numbers. Only the regressions that it asks for are fitted, and no curve.

    For one seed it gives the numbers of `Fit.estimate`, except where `fit` chooses several repeats.
    It lacks the warnings that come from the curve's models, such as that of leftover confounding.

    Parameters
    ----------
    data
        A pandas or polars frame, or None to give arrays.
    estimand
        A name such as "slope", a name with arguments such as "shift(add=-5)", or an object. It may
        name columns of its own, such as an instrument or several exposures.
    outcome, exposure, covariates
        As for `fit`. Leave `exposure` out if the estimand names its own.
    level
        The confidence level.
    by
        A covariate. Each of its levels is then fitted on its own, and the result is a
        `SubgroupEstimates`.
    **options
        Any other argument of `fit`, such as `weights`, `outcome_learner` or `rng`. Here
        `repeats="auto"` is always 1, since `fit` chooses it from the curve's models.

    Raises
    ------
    DataError
        If the data cannot be analyzed as given.

    Examples
    --------
    >>> import numpy as np
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> table = {"y": 2 * a + w + noise, "a": a, "w": w}
    >>> slope = estimate(table, "slope", outcome="y", exposure="a", covariates=["w"], rng=0)
    >>> round(slope.estimate)
    2
    """
    known = [*ROLE_NAMES, *attrs.fields_dict(FitOptions)]
    for name in options:
        if name not in known:
            raise TypeError(f"estimate() has no argument {name!r}.{suggest(name, known)}")
    named = {name: options.pop(name) for name in ROLE_NAMES if name in options}
    roles = Roles(outcome=outcome, exposure=exposure, covariates=covariates, **named)
    return run_estimate(data, roles, FitOptions(**options), estimand, level=level, by=by)


def run_estimate(
    data: Any,
    roles: Roles,
    options: FitOptions,
    spec: object,
    *,
    level: float,
    by: str | None,
    check: Check | None = None,
) -> Estimate:
    """The work of `estimate`. `check` may refuse the plan and the data, as for `run_fit`."""

    def refuse(plan: Plan, sample: Sample, record: DataRecord) -> None:
        check_pairing([*plan.components, estimand])
        check_designs([estimand], sample)
        if check is not None:
            check(plan, sample, record)

    level, (estimand, _) = check_level(level), as_estimand(spec)
    own = estimand_roles(estimand)
    _check_exposure(estimand, own, roles, options)
    with recorded_warnings() as issued:
        setup = set_up(data, roles, options, refuse, own)
        sample, record = setup.prepared.sample, attrs.evolve(setup.prepared.record, has_curve=False)
        if options.exposure_range is not None and own.keys() - {EXPOSURES}:
            warn(
                f"{option('exposure_range')} selects rows by their dose. That biases an estimand "
                "that allows for unmeasured confounding, as an instrument's does, and can reverse "
                f"its sign. Drop it if the {estimand} is one."
            )
        if sample.fixed_effects is not None:
            review_adoption(sample)
    setup = attrs.evolve(setup, prepared=attrs.evolve(setup.prepared, record=record))
    state = EstimandState(**setup.fields({}, issued), given=sample)
    found = ask_estimate(state, spec, level, by)
    return attrs.evolve(found, provenance=_as_it_ran(found.provenance, state))


def _check_exposure(
    estimand: Component[Any], own: Mapping[str, Any], roles: Roles, options: FitOptions
) -> None:
    """The exposure comes from the user or from the estimand."""
    if EXPOSURES not in own:
        if roles.exposure is None:
            raise OptionError(f"The {estimand} needs {option('exposure')}. Name that column.")
    elif roles.exposure is not None:
        raise OptionError(f"The {estimand} names its own exposures. Drop {option('exposure')}.")
    elif options.exposure_range is not None and len(own[EXPOSURES]) > 1:
        raise OptionError(
            f"{option('exposure_range')} is for one exposure, and the {estimand} has several. "
            f"Mark the rows to keep in a column, for {option('subset')}."
        )


def _as_it_ran(provenance: Provenance, state: EstimandState) -> Provenance:
    """The provenance without the components that the estimand never called on."""
    settings, idle = dict(provenance.settings), []
    if not any(store.has_modelled_dose() for store in state.made):
        idle.append(settings.pop("exposure_learner"))
    if not any(store.has_partialled() for store in state.made):
        settings["adjustments_of_residuals"] = []
    descriptions = tuple(
        x
        for x in provenance.descriptions
        if not (x.kind == "exposure-learner" and x.label in idle)
        and not (x.kind == "adjustment" and x.label not in settings["adjustments_of_residuals"])
    )
    return attrs.evolve(provenance, settings=settings, descriptions=descriptions)

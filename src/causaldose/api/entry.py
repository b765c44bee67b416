"""`fit`: from the user's data and options to fitted nuisances."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import attrs

from causaldose.api.fit import Fit
from causaldose.core.component import Component
from causaldose.core.interfaces import FoldScheme, Plan
from causaldose.core.provenance import Provenance, extended, objects_among
from causaldose.core.registry import REGISTRY
from causaldose.core.sample import DataRecord, Sample
from causaldose.data.outcome import as_outcome, has_own_model, is_request
from causaldose.data.prepare import Prepared, prepare
from causaldose.data.roles import Roles
from causaldose.data.rows import range_ends
from causaldose.engine.refit import check_plan
from causaldose.errors import DataError, recorded_warnings
from causaldose.numerics.seeds import Seed, as_seed
from causaldose.numerics.threads import Runner, count_workers, one_thread, usual_workers
from causaldose.questions import recipes
from causaldose.questions.diagnostics.alerts import reviewed_fit
from causaldose.questions.recipes import FromRecipe, MaxRatio
from causaldose.questions.state import FitState


def fit(
    data: Any = None,
    *,
    outcome: Any,
    exposure: Any,
    covariates: Any = None,
    outcome_learner: object = None,
    exposure_learner: object = None,
    folds: int | str | FoldScheme | None = None,
    repeats: int | Literal["auto"] | None = None,
    grid: int | Literal["exact"] | None = None,
    max_ratio: MaxRatio | FromRecipe = FromRecipe.VALUE,
    adjustments: Sequence[object] | None = None,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    frequency_weights: Any = None,
    subset: Any = None,
    prevalence: float | None = None,
    person_time: Any = None,
    fixed_effects: Any = None,
    categorical: Sequence[Any] | None = None,
    exposure_range: tuple[float | None, float | None] | None = None,
    missing: Literal["raise", "drop", "adjust"] = "raise",
    imputation: Any = None,
    recipe: Literal["default", "minimal", "paper"] = "default",
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> Fit:
    """Fit the outcome regression and the density ratio, once for any number of tests and bands.

    Options left out come from the recipe. The defaults named here are the default recipe's.

    Parameters
    ----------
    data
        A pandas or polars frame. Leave it out to give arrays.
    outcome, exposure, covariates
        Column names, or arrays. The outcome is continuous, binary or a count, and the dose is
        numbers or ordered categories. Covariates may be left out. Another kind of outcome is an
        object, or its name with arguments.
    outcome_learner, exposure_learner
        A name, a name with arguments, a learner or a scikit-learn estimator. The defaults are
        "stack" and "location-scale('spline')".
    folds
        How many cross-fitting folds, where 1 means none, or a scheme. The default is 5, or 3
        above 200 rows (or clusters), and 2 above 20,000.
    repeats
        How many times to cross-fit, averaging the nuisances. More makes the result depend less
        on the seed. The default, "auto", is 1, or 5 where a few rows of a table of up to 20,000
        hold most of the variance.
    grid
        The curve averages everyone's predictions at each dose. They are made at about this many
        doses, and interpolated: 30 by default, or 16 above 500,000 rows. "exact" uses every dose,
        in memory of n x n.
    max_ratio
        A shorthand for `adjustments`: a number caps the density ratio there and does nothing
        else, None adjusts nothing, and "auto" (default) takes the default steps.
    adjustments
        Steps that reduce the bias or noise of the two fitted models, in order, as names or
        objects. Default ["truncate", "soft-cap", "second-order"]. Do not also give `max_ratio`.
    weights, cluster, strata
        Sampling weights, cluster labels and a survey's strata, as a column name or an array.
        A list of two, such as `cluster=["firm", "year"]`, clusters both ways.
    frequency_weights
        For an aggregated table: how many identical rows each one stands for.
    subset
        A column or mask that is true for the rows to analyze, such as a survey's domain. The other
        rows still count in the design, on which the variance depends.
    prevalence
        For a case-control sample: the share of cases in the population, such as 0.01. Cases and
        controls are weighted to it, so each must be a random sample of its kind, and not matched.
    person_time
        Each row's time at risk. The outcome is then a count, and the curve a rate.
    fixed_effects
        Columns, such as a panel's unit and period, each of whose levels shifts the outcome by
        a constant. The curve then comes from changes of the dose within levels. Without
        `cluster`, rows are clustered on the one within which they depend most on each other. A
        covariate that is nested in the cluster, or has few rows a level, is treated so too.
    categorical
        Numeric covariates to treat as categories. Text is categorical without being listed.
    exposure_range
        (low, high): rows with a dose outside it are left out. Either end may be None.
    missing
        "raise" to refuse missing values; "drop" to leave their rows out; or "adjust" to weight for
        missing outcomes and multiply impute missing covariates. That assumes values missing at
        random, and leaves out rows that lack anything else, such as the dose.
    imputation
        The column that numbers your own stacked imputations, such as ".imp" or "_mi_m". Rows
        numbered 0 are set aside. Every result is pooled by Rubin's rules.
    recipe
        "default"; "minimal" for the test and band of the paper's theory, cross-fitted and with
        nothing tuned, whose band needs a `roughness`; or "paper" for the paper's own choices.
    n_jobs
        Threads; -1 for every core. By default one, or every core from 5,000 rows. The result is
        the same for any number.
    progress
        Whether to show progress. By default it shows for slow work on a terminal. This and
        `n_jobs` also hold for what the fit's methods fit later, such as subgroups.
    rng
        A seed or a numpy Generator. Without one, a seed is drawn and recorded in `Fit.seed`.

    Raises
    ------
    DataError
        If the data cannot be analyzed as given.

    Warns
    -----
    OverlapWarning
        If overlap is poor, or the covariates nearly determine the dose.

    Notes
    -----
    **Columns.** Names and labels match regardless of case and spacing. Infinite values, text among
    numbers, and an identifier among the covariates are refused. The texts `nan`, `NaN`, `<NA>` and
    `NaT` are missing values. A row that is left out counts under the first reason that applies: a
    dose outside `exposure_range`, zero weight or person-time, or a missing value.

    - A categorical covariate's levels are sorted numerically and then alphabetically, and each but
      the first gets an indicator, named as in `race=b`. Text that spells numbers is numeric, unless
      it has leading zeros. An array's columns are named `w0`, `w1` and so on, and `categorical`
      takes their positions. Dates become days since 1970 (UTC), and durations become days.
    - A column of short decimals is read as written, so Stata's single-precision 4.7 is 4.7. A
      horizon, cut or reference matches a value that agrees with it to six digits.
    - A binary outcome's event is 1, true, or the first of yes/no, true/false, case/control,
      dead/alive, positive/negative and present/absent. Of a label and its negation, it is the
      label. Other text is refused. Of other labelled codes, ordered categories or numbers, it is
      the higher, and plain numbers keep their units.
    - An ordered dose is a pandas ordered categorical or a polars `Enum`. Its levels, including
      unused ones, are scored 0, 1, 2 and so on, unless they are numbers. `at` and `reference` take
      labels or scores, and `exposure_range` takes only scores.

    **Surveys and clusters.** There is no finite population correction. Cluster labels may repeat
    across strata. A stratum with one sampling unit is compared with the overall mean, with a
    warning. Rows that have weight 0, are left out, or lie in another subgroup still count in the
    design, and values outside a `subset` may be missing. Without `strata`, `subset` is the same as
    filtering. A fit needs 5 clusters. It warns of fewer than 40, or with `strata` of fewer than 24
    clusters or 12 degrees of freedom.

    The two-way variance is V(firm) + V(year) - V(firm x year). That can be negative, so it is kept
    to at least a third of V(firm) + V(year), in every direction. The grouping with fewer clusters
    sets the degrees of freedom, and the other sets the folds. If one is nested in the other, only
    the coarser is used. Two-way clusters do not work with `strata` or `Fit.calibrate`.

    **Cases and controls.** Each case gets the weight prevalence / share of cases, and each control
    (1 - prevalence) / share of controls, as in van der Laan (2008). Controls at high risk carry
    much of the variance, and with many covariates and few controls a shift's interval is somewhat
    too narrow.

    - Variances treat cases and controls as two samples of fixed numbers. With `cluster` or
      `strata`, the number of cases is random, which errs toward wider intervals.
    - `weights` apply within each kind, whose total is then scaled to the prevalence.
    - Under `subset`, `exposure_range` or `by`, the prevalence is still that of the whole table's
      population. Under `missing="drop"`, the complete rows stand for all of their kind.
    - The outcome must be binary, and neither imputed nor adjusted for missing values.
    - Matched sets are refused: any `fixed_effects`, and, without `weights`, clusters or strata
      whose shares of cases are more alike than chance allows.

    **Counts.** With `frequency_weights`, the expanded table may have 5 million rows. `Fit.n` and
    every other count are of those, while `Fit.rows` lists the original rows.

    **Missing values.** Under "adjust", the outcome learner estimates the chance that an outcome is
    observed from the dose, the covariates and the weights. Covariates are imputed once for each 5%
    of rows that are incomplete, but 5 to 20 times, by chained equations on bootstrap samples of the
    clusters. The predictors are the outcome, the other covariates and a flexible curve of the dose,
    so that imputing does not flatten the curve. Neither model uses the strata.

    Your own imputations are matched by `.id` or `_mi_id`, or else by order. Design columns may not
    be imputed. `Fit.n` and the diagnostics describe one imputation.

    **Fixed effects.** They work with every design but `prevalence` and `missing="adjust"`. With
    `person_time`, the dose's effect is then additive on the rate.

    - Least squares first removes the fixed effects and the linear part of the covariates, and the
      learners look for nonlinear confounding in the residuals. Their predictions become controls in
      a spline regression on the dose.
    - Smooth functions of each row's expected dose are controls too, since units that differ by a
      factor can look like a bend in the curve. That cannot help with a binary dose, or a common
      shock of which each unit gets a fixed share. The answer then assumes parallel trends.
    - The default cluster is the first fixed effect with at least 40 levels, or failing that 10,
      unless rows are clearly more dependent within another.
    - A categorical covariate or a set of indicators becomes a fixed effect if it is nested in the
      cluster, has over 200 levels, or has at least 10 levels that average under 25 rows. So does a
      numeric copy of the cluster. A known or `randomized` model turns this off.
    - A level with one row is dropped. A unit whose dose never changes is kept, because it helps to
      estimate the other terms.

    **scikit-learn.** Any regressor can model the outcome, and any classifier with `predict_proba` a
    binary one. For the exposure, a regressor becomes the mean of `location-scale`, and a classifier
    the model of `hazard`. The estimator is cloned, and every unset `random_state` is seeded. Its
    columns are the dose and then the encoded covariates, or only the covariates for a regressor of
    the dose. Rows arrive sorted by dose, so give a search a splitter that shuffles.

    Sampling weights reach every model inside pipelines, searches and ensembles. Transformers get
    none, nor do a search's scores before scikit-learn 1.7; turn on metadata routing to decide that
    yourself. A model that cannot take weights is fitted to rows drawn in proportion to them, with a
    warning.

    **Folds** are balanced on the dose and a binary outcome. They share the splines' knots, the
    trees' bins, the noise and cutpoints of `location-scale`, and a stack's weights. Of these, only
    the weights see the outcome.

    **Maxima.** A fit needs 20 rows. To protect memory, it allows 2,000 covariates counting
    indicators, 200 million cells in an array such as rows by grid doses, 5,000 basis functions,
    1,000 repeats, a million resamples and 100,000 doses in a band.

    References
    ----------
    Hudson et al. (2024). An approach to nonparametric inference on the causal dose-response
    function. Section 3.1 has the two nuisances.

    van der Laan (2008). Estimation based on case-control designs with known prevalence probability.

    Examples
    --------
    >>> import numpy as np
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> result = fit(outcome=a**2 + w + noise, exposure=a + w / 2, covariates=w, rng=0)
    >>> result.test().pvalue < 0.001
    True
    """
    roles = Roles(
        outcome=outcome,
        exposure=exposure,
        covariates=covariates,
        categorical=categorical,
        weights=weights,
        cluster=cluster,
        strata=strata,
        frequency_weights=frequency_weights,
        subset=subset,
        person_time=person_time,
        imputation=imputation,
        fixed_effects=fixed_effects,
    )
    options = FitOptions(
        outcome_learner=outcome_learner,
        exposure_learner=exposure_learner,
        folds=folds,
        repeats=repeats,
        grid=grid,
        max_ratio=max_ratio,
        adjustments=adjustments,
        exposure_range=exposure_range,
        missing=missing,
        prevalence=prevalence,
        recipe=recipe,
        n_jobs=n_jobs,
        progress=progress,
        rng=rng,
    )
    return Fit(run_fit(data, roles, options))


@attrs.frozen(eq=False, kw_only=True)
class FitOptions:
    """The arguments of `fit` other than the data and the roles, not yet checked."""

    outcome_learner: object = None
    exposure_learner: object = None
    folds: object = None
    repeats: object = None
    grid: object = None
    max_ratio: object = FromRecipe.VALUE
    adjustments: object = None
    exposure_range: tuple[float | None, float | None] | None = None
    missing: str = "raise"
    prevalence: float | None = None
    recipe: str = "default"
    n_jobs: int | None = None
    progress: bool | None = None
    rng: Seed = None


Check = Callable[[Plan, Sample, DataRecord], None]


@attrs.frozen(eq=False, kw_only=True)
class Setup:
    """The checked data and plan, before anything is fitted."""

    prepared: Prepared
    plan: Plan
    seed: int
    run: Runner
    options: FitOptions
    named_outcome: tuple[Component[Any], ...]  # if the user gave a kind of outcome
    objects: list[str]
    has_automatic_cluster: bool

    def fields(self, found: dict[str, Any], warnings: Sequence[str]) -> dict[str, Any]:
        """Those that every `State` has, given the settings that fitting `found`."""
        options, plan, record = self.options, self.plan, self.prepared.record
        ends = options.exposure_range
        settings: dict[str, Any] = {
            "repeats": 1 if plan.repeats == "auto" else plan.repeats,
            "grid": plan.grid,
            "max_ratio": recipes.chosen_max_ratio(
                options.recipe, options.max_ratio, options.adjustments
            ),
            "adjustments": [step.label for step in plan.adjustments],
            "exposure_range": None if ends is None else list(range_ends(ends)),
            "missing": options.missing,
            "seed": self.seed,
        }
        if self.has_automatic_cluster:
            settings["automatic_cluster"] = True
        mending = [x.label for x in plan.adjustments if getattr(x.value, "mends_residuals", False)]
        settings["adjustments_of_residuals"] = mending
        provenance = extended(
            Provenance(data=record, settings={"recipe": options.recipe}, warnings=record.warnings),
            [*plan.components, *self.named_outcome],
            settings | found,
            objects=self.objects,
            warnings=warnings,
        )
        return {
            "seed": self.seed,
            "provenance": provenance,
            "plan": plan,
            "labels": self.prepared.labels,
            "clusters": self.prepared.clusters,
            "run": self.run,
        }


def run_fit(data: Any, roles: Roles, options: FitOptions, check: Check | None = None) -> FitState:
    """The work of `fit`. `check` may refuse the plan and the data before anything takes time."""
    with recorded_warnings() as issued:
        setup = set_up(data, roles, options, check)
        sample, record = setup.prepared.sample, setup.prepared.record
        with one_thread():
            fitting = reviewed_fit(sample, record, setup.plan, setup.seed, setup.run)
    found = {
        "repeats": fitting.repeats,
        "adjustments_skipped": fitting.skipped,
        "adjustment_details": dict(fitting.nuisances.details),
    }
    return FitState(
        **setup.fields(found, issued), recipe=recipes.RECIPES[options.recipe], record=fitting
    )


def set_up(
    data: Any,
    roles: Roles,
    options: FitOptions,
    check: Check | None,
    estimand_roles: Mapping[str, Any] | None = None,
) -> Setup:
    """Check the options, and read the data with any estimand's own columns."""

    def refuse(sample: Sample, record: DataRecord) -> None:
        _check_rows(plan, record)
        check_plan(plan, sample)
        if check is not None:
            check(plan, sample, record)

    seed = as_seed(options.rng)
    workers = None if options.n_jobs is None else count_workers(options.n_jobs)
    plan = recipes.make_plan(
        options.recipe,
        outcome_learner=options.outcome_learner,
        exposure_learner=options.exposure_learner,
        folds=options.folds,
        repeats=options.repeats,
        grid=options.grid,
        max_ratio=options.max_ratio,
        adjustments=options.adjustments,
    )
    names_outcome = is_request(roles.outcome, data)
    if names_outcome:
        roles = attrs.evolve(roles, outcome=REGISTRY.spelled("outcome", roles.outcome))
    outcome = as_outcome(roles.outcome, roles.person_time, data)
    if has_own_model(outcome):
        plan = attrs.evolve(plan, outcome=outcome)
    prepared = prepare(
        data,
        attrs.evolve(roles, outcome=outcome, person_time=None),
        exposure_range=options.exposure_range,
        missing=options.missing,
        prevalence=options.prevalence,
        estimand_roles=estimand_roles,
        find_factors=not plan.has_pretrained,
        seed=seed,
        run=Runner(progress=options.progress),
        check=refuse,
    )
    sample, record = prepared.sample, prepared.record
    if options.recipe == "default":
        plan = recipes.sized_to(sample, plan, {"folds": options.folds, "grid": options.grid})
    return Setup(
        prepared=prepared,
        plan=plan,
        seed=seed,
        run=Runner(workers or usual_workers(record.n), options.progress),
        options=options,
        named_outcome=(outcome,) if names_outcome else (),
        objects=_objects(data, roles, options),
        has_automatic_cluster=roles.cluster is None and record.cluster is not None,
    )


def _objects(data: Any, roles: Roles, options: FitOptions) -> list[str]:
    """The arguments that the code which repeats this fit cannot spell out."""
    given = {"data": data, **attrs.asdict(roles, recurse=False)}
    del given["categorical"]  # the record has their names
    for name in ("outcome_learner", "exposure_learner", "folds", "adjustments"):
        given[name] = getattr(options, name)
    lists = ["adjustments"]
    if data is not None:  # without a table, a list of strings is a column's values, not names
        lists += ["covariates", "fixed_effects"]
    if _are_names(roles.cluster) and len(roles.cluster) <= 2:
        lists.append("cluster")
    return objects_among(**{k: v for k, v in given.items() if not (k in lists and _are_names(v))})


def _are_names(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(x, str) for x in value)


def _check_rows(plan: Plan, record: DataRecord) -> None:
    given = record.n_table_rows or record.n_input
    for component in plan.components:
        n_rows = getattr(component.value, "n_rows", given)
        if n_rows != given:
            raise DataError(
                f"The {component} has {n_rows:,} values, and the data have {given:,} "
                "rows. Give one for each row, counting any that are then left out."
            )

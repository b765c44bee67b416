"""A scenario's sample, as the data that a user would give to `fit` or to `estimate`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from causaldose.core.component import Component
from causaldose.core.sample import Sample
from causaldose.data.roles import EXPOSURES, estimand_roles
from causaldose.numerics.arrays import Floats

IGNORABLE = ("weights", "clusters", "fixed_effects", "strata", "person_time")


def arguments_of(sample: Sample, ignore: Collection[str] = ()) -> dict[str, Any]:
    """The data and roles that `fit` takes for this sample, less the designs to `ignore`.

    For the family "poisson" the outcome is a rate, and the weights are its person-time. Any
    `columns` are the table, for an outcome that the scenario's `fit_options` name instead.
    """
    outcome, weights, time = np.where(sample.seen, sample.outcome, np.nan), sample.weights, None
    if sample.family == "poisson":
        outcome, weights, time = outcome * weights, np.ones(len(sample)), weights
    clusters: Any = sample.clusters
    if sample.second_clusters is not None:
        clusters = [sample.units, sample.second_clusters]
    arguments = {
        "outcome": outcome,
        "exposure": sample.dose,
        "covariates": sample.covariates if sample.covariates.shape[1] else None,
        "cluster": clusters,
        "imputation": None if sample.imputations is None else sample.imputations + 1,
        "weights": weights if np.ptp(weights) > 0 else None,
        "fixed_effects": sample.fixed_effects,
        "strata": sample.strata,
        "person_time": time,
    }
    for design in set(IGNORABLE).intersection(ignore):
        arguments["cluster" if design == "clusters" else design] = None
    if sample.columns:
        arguments["data"] = dict(sample.columns)
    return arguments


def named_columns(estimand: Component[Any]) -> list[str]:
    """The names of an estimand's own columns, exposures first. None, unless all are names."""
    roles = estimand_roles(estimand)
    names = [*roles.pop(EXPOSURES, ()), *roles.values()]
    return names if all(isinstance(x, str) for x in names) else []


def table_of(sample: Sample) -> dict[str, Floats]:
    """The dose, the covariates and the further columns, by name."""
    covariates = dict(zip(sample.covariate_names, sample.covariates.T, strict=True))
    return {sample.dose_name: sample.dose, **covariates, **sample.columns}


def supplies(sample: Sample, estimand: Component[Any]) -> bool:
    """Whether the estimand has columns of its own, and the sample has them all."""
    names = named_columns(estimand)
    return bool(names) and table_of(sample).keys() >= set(names)


def estimate_arguments(
    sample: Sample, estimand: Component[Any], ignore: Collection[str] = ()
) -> dict[str, Any]:
    """`arguments_of` for `estimate`, for an estimand with no columns that the sample lacks."""
    arguments = {"data": None, **arguments_of(sample, ignore)}
    if not supplies(sample, estimand):
        return arguments
    arguments["data"] = table = table_of(sample)
    if exposures := estimand_roles(estimand).get(EXPOSURES):
        others = [x for x in (sample.dose_name, *sample.covariate_names) if x not in exposures]
        arguments |= {"exposure": None, "covariates": {name: table[name] for name in others}}
    return arguments

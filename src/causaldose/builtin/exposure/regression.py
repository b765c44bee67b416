"""Using an outcome learner to regress some function of the dose on the covariates."""

from typing import Any, Literal

import attrs
import numpy as np

from causaldose.plugin import Component, Fitted, Floats, Sample, resolve


def as_regression(spec: object) -> Component[Any]:
    """Any outcome learner can serve."""
    return resolve("outcome-learner", spec)


def on_covariates(
    sample: Sample, response: Floats, family: Literal["gaussian", "poisson"] = "gaussian"
) -> Sample:
    """The sample with `response` as its outcome, and a constant in place of the dose."""
    return attrs.evolve(sample, outcome=response, dose=np.zeros(len(sample)), family=family)


def predict(model: Fitted, covariates: Floats) -> Floats:
    """Predictions of a model fitted to `on_covariates`."""
    return model.at(np.zeros(len(covariates)), covariates)

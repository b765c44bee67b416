"""Any scikit-learn estimator as an outcome learner."""

from typing import Any

import attrs
import numpy as np

from causaldose.builtin.outcome.constant import Constant
from causaldose.plugin import Floats, OptionError, OutcomeModel, Sample, mean


def is_estimator(value: object) -> bool:
    """Whether `value` follows scikit-learn's estimator interface."""
    return all(hasattr(value, name) for name in ("get_params", "fit", "predict"))


@attrs.frozen(eq=False)
class Scikit:
    """Fits a copy of the estimator on the columns [dose, covariates...].

    The dose's column is left out where it is constant, as it is when the dose is the response.
    """

    estimator: Any

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Clone, seed and fit."""
        from sklearn.base import clone, is_classifier

        classifier = bool(is_classifier(self.estimator))
        if classifier and sample.family != "binomial":
            raise OptionError(
                f"{type(self.estimator).__name__} is a classifier, but what it must predict is not "
                "binary. Use a regressor."
            )
        if classifier and not hasattr(self.estimator, "predict_proba"):
            raise OptionError(
                f"{type(self.estimator).__name__} gives no probabilities. Use a classifier with "
                "predict_proba, or wrap it in CalibratedClassifierCV."
            )
        model = _Model(clone(self.estimator), classifier, uses_dose=bool(np.ptp(sample.dose)))
        features = model.features(sample.dose, sample.covariates)
        if np.ptp(sample.outcome) == 0 or not features.size:
            return Constant(float(mean(sample.outcome, sample.weights)))
        _seed(model.estimator, rng)
        extra = (
            {_weight_argument(model.estimator): sample.weights} if np.ptp(sample.weights) else {}
        )
        model.estimator.fit(features, sample.outcome.astype(int if classifier else float), **extra)
        return model


@attrs.frozen(eq=False)
class _Model:
    estimator: Any
    classifier: bool
    uses_dose: bool

    def features(self, dose: Floats, covariates: Floats) -> Floats:
        return np.column_stack([dose, covariates]) if self.uses_dose else covariates.copy()

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        features = self.features(dose, covariates)
        if self.classifier:
            return np.asarray(self.estimator.predict_proba(features)[:, 1])
        return np.ravel(self.estimator.predict(features))


def _seed(estimator: Any, rng: np.random.Generator) -> None:
    """Fill every unset `random_state`: the estimator's, its parts' and their splitters'."""
    for name, value in sorted(estimator.get_params(deep=True).items()):
        seed = int(rng.integers(2**31 - 1))
        if name.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{name: seed})
        shuffles = hasattr(value, "split") and getattr(value, "shuffle", True)
        if shuffles and getattr(value, "random_state", 0) is None:
            value.random_state = seed


def _weight_argument(estimator: Any) -> str:
    """The name under which `fit` takes sample weights."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{_weight_argument(last)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if has_fit_parameter(estimator, "params") or has_fit_parameter(estimator, "fit_params"):
        inner = getattr(estimator, "estimator", None) or getattr(estimator, "regressor", None)
        return "sample_weight" if inner is None else _weight_argument(inner)
    raise OptionError(
        f"{type(estimator).__name__} cannot take sampling weights. Use an estimator whose fit "
        "has sample_weight."
    )

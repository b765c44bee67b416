"""Gradient-boosted trees, by LightGBM."""

import functools
import re
import tomllib
from collections.abc import Sequence
from importlib import resources
from numbers import Integral
from typing import Any

import attrs
import numpy as np

from causaldose.builtins.learners.outcome.ridge import Constant, as_sampled, inverse_link
from causaldose.plugin import (
    Floats,
    Ints,
    OptionError,
    OutcomeModel,
    PluginError,
    Runner,
    Sample,
    Split,
    chunks,
    mean,
    options,
    spread,
    suggest,
)

_OBJECTIVES = {"gaussian": "regression", "binomial": "binary", "poisson": "poisson"}
_RANGES = {"gaussian": (-np.inf, np.inf), "binomial": (0, 1), "poisson": (0, np.inf)}
# LightGBM's names for the objectives that have a link. The others take any number.
_LOGISTIC = {"binary", "cross_entropy", "xentropy"}
_LOGARITHMIC = {"poisson", "tweedie", "gamma"}
_NO_MEAN = re.compile("multiclass.*|softmax|ova|ovr|.*rank.*|xe_?ndcg.*|.*lambda")
# These say what the outcome is like, and would mislead a model of the dose.
_OF_THE_OUTCOME = {
    "objective",
    "is_unbalance",
    "scale_pos_weight",
    "sigmoid",
    "reg_sqrt",
    "pos_bagging_fraction",
    "neg_bagging_fraction",
    "monotone_constraints",
}
_SETTINGS = {
    "lambda_l2": 3.0,
    "max_bin": 63,
    "bin_construct_sample_cnt": 20_000,  # ample for so few bins
    "feature_pre_filter": False,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
    "metric": "None",
}
# A trained booster keeps 35 bytes a row. From here, that is worth the time to copy out its trees.
_MANY_ROWS = 50_000

_USUAL_RATE = 0.15
_BYTES = 8  # of rows at a time, at which the leaves still fit the processor's cache


@attrs.frozen(kw_only=True)
class LightGbm:
    """Gradient-boosted trees, sized to the data.

    Parameters
    ----------
    n_estimators, num_leaves
        Trees, and leaves a tree. By default both grow with the rows.
    learning_rate
        Shrinkage of each tree. A larger one gets fewer trees by default, which is faster and a
        little less accurate.
    params
        Any LightGBM parameters or their aliases, as a dict. They override those above. The
        objective, class weights and monotone constraints apply only to models of the outcome, and
        not where this learner also predicts the dose.

    Notes
    -----
    If the weights oversample a binary outcome's events and there are no `params`, it models the
    sample as drawn, and then shifts the log odds to the population's.

    References
    ----------
    Friedman (2001), "Greedy function approximation: a gradient boosting machine".

    Ke et al. (2017), "LightGBM: a highly efficient gradient boosting decision tree".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="lightgbm(n_estimators=50, num_leaves=4)", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    n_estimators: int | None = attrs.field(default=None, validator=options.count(also=[None]))
    num_leaves: int | None = attrs.field(default=None, validator=options.count(2, also=[None]))
    learning_rate: float = attrs.field(default=_USUAL_RATE, validator=options.number(0, open_=True))
    params: dict[str, Any] | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.instance_of(dict))
    )

    methods_text = (
        "gradient-boosted trees (Ke et al. 2017)",
        "Ke G, Meng Q, Finley T, et al. (2017). LightGBM: a highly efficient gradient boosting "
        "decision tree. Advances in Neural Information Processing Systems 30:3146-3154.",
    )

    def __attrs_post_init__(self) -> None:
        _by_main_name(self.params)

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Boost on standardized data, so that units cannot change a split."""
        return self._fit_each(sample, [np.arange(len(sample))], [rng], Runner())[0]

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list[OutcomeModel]:
        """The folds share one cutting of the features into bins, which no outcome goes into."""
        trains = [np.sort(train) for train, _ in splits]
        return self._fit_each(sample, trains, rng.spawn(len(splits)), run)

    def _fit_each(
        self, whole: Sample, trains: list[Ints], streams: list[np.random.Generator], run: Runner
    ) -> list[OutcomeModel]:
        """A model for each set of training rows, which are in increasing order."""
        lightgbm, own = _import_lightgbm(), _by_main_name(self.params)
        if whole.auxiliary:
            own = {name: value for name, value in own.items() if name not in _OF_THE_OUTCOME}
        n_trees = own.pop("num_iterations", self.n_estimators)
        objective = own.get("objective", _OBJECTIVES[whole.family])
        # `params` can change what a tree means, as linear leaves do. Then only LightGBM reads them.
        model_class = _BoostedModel if own else _BoostedModelWithGrid
        low, span = float(whole.dose.min()), float(np.ptp(whole.dose)) or 1.0
        features = np.column_stack([_dose_steps(whole.dose, low, span), whole.covariates])
        binned = lightgbm.Dataset(features, params=_SETTINGS | own).construct()

        def fit(rows: Ints, rng: np.random.Generator) -> OutcomeModel:
            sample, n = whole.take(rows), len(rows)
            level = float(mean(sample.outcome, sample.weights))
            varies = np.ptp(sample.dose) or np.ptp(sample.covariates, axis=0).any()
            if not (varies and np.ptp(sample.outcome)):
                return Constant(level)
            offset, scale = _standardization(objective, sample, level)
            shift = 0.0
            if whole.family == "binomial" and not own:
                sample, shift = as_sampled(sample)
            params = {
                "objective": objective,
                "learning_rate": self.learning_rate,
                "num_leaves": self.num_leaves or int(np.clip(n**0.5 / 4, 4, 24)),
                "min_data_in_leaf": int(np.clip(n**0.5 / 2, 3, 100)),
                "seed": int(rng.integers(2**31 - 1)),
                **_SETTINGS,
                **own,
            }
            fold = binned.subset(rows.tolist(), params).construct()
            fold.set_field("label", (sample.outcome - offset) / scale)
            fold.set_field("weight", sample.weights)
            fewer = _USUAL_RATE / max(float(params["learning_rate"]), _USUAL_RATE)
            count = n_trees or int(fewer * np.clip(9 * n**0.25, 25, 100))
            booster = lightgbm.train(params, fold, count, keep_training_booster=n <= _MANY_ROWS)
            return model_class(booster, low, span, whole.family, offset, scale, shift)

        tasks = [functools.partial(fit, *pair) for pair in zip(trains, streams, strict=True)]
        return run(tasks, "Fitting the boosted trees")


@attrs.frozen(eq=False)
class _Trees:
    """All the trees' splits, numbered from 0, and their leaves, numbered on from there.

    A split sends a point to `children[0]` if its feature is at most the threshold, else to
    `children[1]`. Feature 0 is the dose. `levels` lists the splits at each depth.
    """

    features: Ints
    thresholds: Floats
    children: Ints
    levels: list[Ints]
    values: Floats

    @classmethod
    def parse(cls, text: str) -> "_Trees":
        """Read a saved model that has numerical splits, constant leaves and no missing values."""

        def field(name: str, kind: type = int) -> np.ndarray:
            return np.fromstring(" ".join(re.findall(f"\n{name}=(.+)", text)), kind, sep=" ")

        n_leaves = field("num_leaves")
        n_splits = n_leaves - 1
        roots = np.cumsum(n_splits) - n_splits
        first_leaves = n_splits.sum() + np.cumsum(n_leaves) - n_leaves
        local = np.array([field("left_child"), field("right_child")])  # leaf j is written as ~j
        tree = np.repeat(np.arange(len(roots)), n_splits)
        children = np.where(local < 0, first_leaves[tree] + ~local, roots[tree] + local)
        levels, level = [], roots[n_splits > 0]
        while len(level):
            levels.append(level)
            level = children[:, level][local[:, level] >= 0]
        thresholds, values = field("threshold", float), field("leaf_value", float)
        return cls(field("split_feature"), thresholds, children, levels, values)

    def on_grid(self, doses: Floats, covariates: Floats) -> Floats:
        """Shape (m, G). A pair is in a leaf if its dose and its row can each reach that leaf."""
        from scipy.sparse import csr_array

        by_dose = np.unpackbits(self._reach(doses[None], 0), axis=1, count=len(doses))
        # A leaf holds one interval of doses, so from dose to dose few leaves come or go.
        changes = csr_array(np.diff(by_dose.T * self.values, axis=0, prepend=0))
        surface = np.empty((len(covariates), len(doses)))
        for rows in chunks(len(covariates), len(self.values) // 4):
            by_row = self._reach(np.ascontiguousarray(covariates[rows].T), 1)
            for start in range(0, by_row.shape[1], _BYTES):
                own = surface[rows][8 * start : 8 * (start + _BYTES)]
                bits = np.unpackbits(by_row[:, start : start + _BYTES], axis=1, count=len(own))
                own[:] = (changes @ bits.astype(float)).T
        return np.cumsum(surface, axis=1, out=surface)

    def _reach(self, known: Floats, first: int) -> np.ndarray:
        """Whether each point can reach each leaf, as packed bits, shape (leaves, points / 8).

        `known` holds the features from `first` on. A split on any other lets a point go both ways.
        """
        places = self.features - first
        decided = (places >= 0) & (places < len(known))
        # There are few bins, so many splits ask the same question. A complex number holds its
        # feature and threshold, since `unique` is many times slower on pairs.
        questions, asks = np.unique((places + 1j * self.thresholds)[decided], return_inverse=True)
        answers = known[questions.real.astype(int)] <= questions.imag[:, None]
        below = np.packbits(answers, axis=1)[asks]
        reach = np.full((len(places) + len(self.values), below.shape[1]), 255, dtype=np.uint8)
        reach[self.children[:, decided]] = below, ~below
        for level in self.levels:
            reach[self.children[:, level]] &= reach[level]
        return reach[len(places) :]


@attrs.frozen(eq=False)
class _BoostedModel:
    """A booster, with the way from the user's units to its own and back."""

    booster: Any
    dose_low: float
    dose_span: float
    family: str
    offset: float
    scale: float
    shift: float  # of the log odds

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        features = np.column_stack([_dose_steps(dose, self.dose_low, self.dose_span), covariates])
        predictions = self.booster.predict(features, num_threads=1, raw_score=bool(self.shift))
        if self.shift:
            return inverse_link(predictions + self.shift, self.family)
        return np.asarray(np.clip(self.offset + self.scale * predictions, *_RANGES[self.family]))


@attrs.frozen(eq=False, slots=False)
class _BoostedModelWithGrid(_BoostedModel):
    """A booster of ordinary trees, which `_Trees` evaluates on a grid of doses far faster."""

    @functools.cached_property
    def _trees(self) -> _Trees:
        return _Trees.parse(self.booster.model_to_string())

    def predict_grid(self, doses: Floats, covariates: Floats) -> Floats:
        linear = self._trees.on_grid(_dose_steps(doses, self.dose_low, self.dose_span), covariates)
        return self.offset + self.scale * inverse_link(linear + self.shift, self.family)


def _import_lightgbm() -> Any:
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise PluginError(
            f"LightGBM could not be loaded ({error}). It needs the OpenMP runtime: libomp on "
            "macOS (brew install libomp), libgomp on Linux (apt-get install libgomp1)."
        ) from error
    return lightgbm


def _dose_steps(dose: Floats, low: float, span: float) -> Floats:
    """The dose as a whole number of tiny steps, which are the same in any units.

    Splits fall halfway between doses, so a dose that lies there must always round one way. The
    number of steps in the span is irrational, so that no round dose falls on a half step.
    """
    return np.asarray(np.floor((dose - low) / span * 2**30 * np.pi + 0.5))


def _standardization(objective: object, sample: Sample, level: float) -> tuple[float, float]:
    """The offset and scale that standardize the outcome, and keep it in the objective's range."""
    outcome, name = sample.outcome, str(objective).lower()
    if name == "binary":
        suits, needs = np.isin(outcome, (0, 1)).all(), "only 0 and 1"
    elif name in _LOGISTIC:
        suits, needs = outcome.min() >= 0 and outcome.max() <= 1, "values from 0 to 1"
    elif name == "gamma":
        suits, needs = outcome.min() > 0, "positive values"
    elif name in _LOGARITHMIC:
        suits, needs = outcome.min() >= 0, "values of 0 or more"
    else:
        return level, float(spread(outcome, sample.weights))
    if not suits:
        raise OptionError(
            f"LightGBM's objective {objective!r} needs {needs}, but its values run from "
            f"{outcome.min():.4g} to {outcome.max():.4g}. Choose another, or leave it out."
        )
    return 0.0, level if name in _LOGARITHMIC else 1.0


def _by_main_name(params: dict[str, Any] | None) -> dict[str, Any]:
    """The parameters, checked, under their main names.

    LightGBM would ignore an unknown name, and an alias where the main name has a value too.
    """
    if not params:
        return {}
    main = _main_names()
    given: dict[str, str] = {}
    for key, value in params.items():
        if key not in main:
            raise OptionError(f"LightGBM has no parameter {key!r}.{suggest(str(key), main)}")
        other = given.setdefault(main[key], key)
        if other != key:
            raise OptionError(f"{other!r} and {key!r} are one LightGBM parameter. Give only one.")
        if main[key] == "num_iterations" and not (isinstance(value, Integral) and int(value) > 0):
            raise OptionError(f"{key} must be a positive whole number, not {value!r}.")
        if main[key] == "objective" and _NO_MEAN.fullmatch(str(value).lower()):
            raise OptionError(f"The objective {value!r} predicts no mean. Leave it out.")
        if main[key] == "early_stopping_round" and value:
            raise OptionError(f"{key} needs held-out rows, and there are none. Set n_estimators.")
    return {name: _unspaced(key, params[key]) for name, key in given.items()}


def _unspaced(key: str, value: Any) -> Any:
    """A value with no space in its text, where LightGBM would take the value to end."""
    if isinstance(value, list | tuple):
        return [_unspaced(key, x) for x in value]
    if not isinstance(value, str):
        return value
    text = re.sub(r"\s*([,\[\]])\s*", r"\1", value.strip())
    if re.search(r"\s", text):
        raise OptionError(
            f"LightGBM would cut {key}={value!r} at the space. Separate values with commas, and "
            "give a file a path without spaces."
        )
    return text


@functools.cache
def _main_names() -> dict[str, str]:
    """The main name for each of LightGBM's parameters and aliases."""
    table = resources.files(__package__).joinpath("lightgbm_names.toml").read_text("utf-8")
    main = {x: name for name, aliases in tomllib.loads(table).items() for x in (name, *aliases)}
    # A later release may have more parameters than the table, and any saved model lists them.
    lightgbm = _import_lightgbm()
    saved = lightgbm.train(_SETTINGS, lightgbm.Dataset(np.eye(2), [0, 1]), 1).model_to_string()
    return {name: name for name in re.findall(r"^\[(\w+): ", saved, re.MULTILINE)} | main

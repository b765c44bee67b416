"""From an estimand's answer on each data set to pooled estimates, intervals and bias terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.answers import FilledNote, Quantities
from causaldose.core.component import Component, check_designs, plain_details
from causaldose.core.nuisances import Scores
from causaldose.core.sample import Sample
from causaldose.engine.refit import for_each
from causaldose.engine.regressions import Regressions, Store
from causaldose.numerics.arrays import Floats, Ints, center, chunks, mean
from causaldose.numerics.seeds import stream
from causaldose.numerics.threads import Runner

_DRAWS = 20_000  # they leave a simultaneous critical value an error of about 0.5%


@attrs.frozen(eq=False, kw_only=True)
class Pooled:
    """K estimates, with influence values for every row of `sample`.

    `parts` are the checked answers, one a data set. `single` says that the estimand gave one
    number and not an array.
    """

    sample: Sample
    scores: Scores
    allowance: Floats
    freedom: Floats
    parts: Sequence[Quantities]
    single: bool

    @property
    def sampling_error(self) -> Floats:
        """The standard errors without any allowance for bias."""
        return np.sqrt(np.diag(self.sample.dependence.covariance(self.scores.influence)))

    def limits(self, level: float, seed: int) -> dict[str, Any]:
        """Pointwise and simultaneous t limits, and p-values for 0."""
        from scipy.special import stdtr, stdtrit

        estimate, influence = self.scores.estimate, self.scores.influence
        covariance = self.sample.dependence.covariance(influence)
        error = np.hypot(np.sqrt(np.diag(covariance)), self.allowance)
        freedom = self.sample.dependence.freedom(influence, self.freedom)
        exact = np.where(estimate == 0, 0, np.inf)
        pvalue = 2 * stdtr(freedom, -np.divide(abs(estimate), error, out=exact, where=error > 0))
        joint_tail, joint_pvalue = _simultaneous(covariance, float(pvalue.min()), level, seed)
        near, far = (-stdtrit(freedom, x) * error for x in ((1 - level) / 2, joint_tail))
        numbers = {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - near,
            "upper": estimate + near,
            "pvalue": pvalue,
            "simultaneous_lower": estimate - far,
            "simultaneous_upper": estimate + far,
        }
        shaped = {name: float(x[0]) if self.single else x for name, x in numbers.items()}
        return {**shaped, "joint_pvalue": joint_pvalue, "level": level}

    def differences(self, n_groups: int) -> "Pooled":
        """For `joined` subgroups: each one's numbers less those of each earlier one."""
        unit = np.eye(n_groups)
        pairs = [unit[k] - unit[j] for k in range(n_groups) for j in range(k)]
        matrix = np.kron(pairs, np.eye(len(self.allowance) // n_groups)).T
        estimate, influence = self.scores.estimate @ matrix, self.scores.influence @ matrix
        return attrs.evolve(
            self,
            scores=Scores(estimate=estimate, influence=influence),
            allowance=np.sqrt(self.allowance**2 @ matrix**2),
            freedom=np.where(matrix != 0, self.freedom[:, None], np.inf).min(axis=0),
        )

    def bias_terms(self) -> "BiasTerms":
        """For a single estimate whose `weights` and `residuals` were given."""
        answers, samples = [], []
        for part in self.parts:
            sample, alpha = part.sample, part.weights
            assert sample is not None
            assert alpha is not None
            assert part.residuals is not None
            mapped = alpha**2 if part.mapped_weights is None else part.mapped_weights
            squares = np.column_stack([sample.precision * part.residuals**2, 2 * mapped - alpha**2])
            estimate = np.append(part.estimate, mean(squares, sample.weights))
            influence = np.hstack([part.influence, squares])
            answers.append(Scores(estimate=estimate, influence=influence))
            samples.append(sample)
        scores = pooled(answers, samples, self.sample)
        found = BiasTerms.of(scores, self.sample, float(self.freedom[0]))
        allowed = np.diag([self.allowance[0] ** 2, 0])
        return attrs.evolve(found, covariance=found.covariance + allowed)


@attrs.frozen(eq=False, kw_only=True)
class BiasTerms:
    """An estimate whose weights on the outcome's residuals are alpha.

    Attributes
    ----------
    noise, weights
        sigma^2, the mean squared residual, and nu^2, the mean of alpha^2.
    covariance
        That of the estimate and of `scale`, shape (2, 2).
    freedom
        The degrees of freedom of the estimate's t distribution, which may be infinite.
    """

    estimate: float
    noise: float
    weights: float
    covariance: Floats
    freedom: float

    @property
    def scale(self) -> float:
        """sigma nu, which a confounder's strength multiplies to bound the bias."""
        return float(np.sqrt(self.noise * self.weights))

    @classmethod
    def of(cls, scores: Scores, sample: Sample, freedom: float) -> "BiasTerms":
        """From the scores of the estimate, sigma^2 and nu^2, and the units' degrees of freedom."""
        estimate, noise, weights = map(float, scores.estimate)
        to_scale = np.array([0, weights, noise]) / (2 * np.sqrt(noise * weights) or 1.0)
        influence = scores.influence @ np.column_stack([[1, 0, 0], to_scale])
        return cls(
            estimate=estimate,
            noise=noise,
            weights=weights,
            covariance=sample.dependence.covariance(influence),
            freedom=float(sample.dependence.freedom(influence, freedom)[0]),
        )


def run_estimand(
    estimand: Component[Any], stores: Sequence[Store], sample: Sample, run: Runner
) -> Pooled:
    """Put the estimand to each complete data set, check its answers, and pool them."""
    check_designs([estimand], sample)
    answers = for_each(stores, lambda store, _: _answer(estimand, store), run)
    parts = [part for part, _ in answers]
    if len({part.estimate.shape for part in parts}) > 1:
        raise estimand.broke("must give the same numbers for every imputed data set.")
    scores = [Scores(estimate=part.estimate, influence=part.influence) for part in parts]
    return Pooled(
        sample=sample,
        scores=pooled(scores, [part.sample or sample for part in parts], sample),
        allowance=np.array([part.allowance for part in parts]).mean(axis=0),
        freedom=np.array([part.freedom for part in parts]).min(axis=0),
        parts=parts,
        single=answers[0][1],
    )


def conditional_scores(
    stores: Sequence[Store],
    sample: Sample,
    run: Runner,
    basis: Floats,
    blocks: Sequence[slice],
) -> Scores:
    """`Partialled.scores`, for the whole sample."""
    sets = for_each(stores, lambda store, _: store.partialled(), run)
    pairs = zip(sets, sample.dependence.copies, strict=True)
    parts = [one.scores(basis[rows_of(one.sample, rows, sample)], blocks) for one, rows in pairs]
    return pooled(parts, [one.sample for one in sets], sample)


def joined(groups: Sequence[tuple[Pooled, Ints]], sample: Sample) -> Pooled:
    """Subgroups' estimates side by side, each given with its rows, in the whole sample's design."""
    columns = []
    for found, rows in groups:
        own, weights = found.sample.weights, sample.weights
        influence = np.zeros((len(sample), len(found.allowance)))
        share = own / own.sum() * weights.sum() / weights[rows]
        influence[rows] = found.scores.influence * share[:, None]
        columns.append(influence)
    return Pooled(
        sample=sample,
        scores=Scores(
            estimate=np.concatenate([x.scores.estimate for x, _ in groups]),
            influence=center(np.hstack(columns), sample.weights),
        ),
        allowance=np.concatenate([x.allowance for x, _ in groups]),
        freedom=np.concatenate([x.freedom for x, _ in groups]),
        parts=groups[0][0].parts,
        single=False,
    )


def pooled(parts: Sequence[Scores], samples: Sequence[Sample], sample: Sample) -> Scores:
    """The mean of one answer a data set, with influence values for every row of `sample`.

    `samples` has the rows that each answer's influence values belong to, with weights of their own.
    """
    estimate = np.mean([part.estimate for part in parts], axis=0)
    weights, influence = sample.weights, np.zeros((len(sample), len(estimate)))
    for part, own, rows in zip(parts, samples, sample.dependence.copies, strict=True):
        used = rows_of(own, rows, sample)
        shares = own.weights / own.weights.sum() * weights[rows].sum()
        influence[used] = center(part.influence, own.weights) * (shares / weights[used])[:, None]
        influence[rows] += part.estimate - estimate
    return Scores(estimate=estimate, influence=influence)


def rows_of(part: Sample, copy: Ints, sample: Sample) -> Ints:
    """Which of one data set's rows of `sample` are in `part`."""
    return copy if len(part) == len(copy) else copy[np.isin(sample.rows[copy], part.rows)]


def _simultaneous(
    covariance: Floats, least_pvalue: float, level: float, seed: int
) -> tuple[float, float]:
    """The tail of each t limit at which all hold at once, and the p-value that all are 0.

    Both come from the distribution of the largest |z| under the estimates' correlation.

    References
    ----------
    Hothorn, Bretz and Westfall (2008), "Simultaneous inference in general parametric models".
    """
    from scipy.special import ndtr, ndtri

    tail, count = (1 - level) / 2, np.count_nonzero(np.diag(covariance) > 0)
    if count <= 1:
        return tail, least_pvalue
    errors = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    sizes, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (vectors * np.sqrt(sizes.clip(0))) @ vectors.T
    rng, largest = stream(seed, "estimate"), np.empty(_DRAWS)
    for rows in chunks(_DRAWS, len(root)):
        draws = rng.standard_normal((rows.stop - rows.start, len(root))) @ root
        largest[rows] = np.abs(draws).max(axis=1)
    drawn = (1 + np.sum(largest >= -ndtri(least_pvalue / 2))) / (1 + _DRAWS)
    pvalue = np.clip(drawn, least_pvalue, count * least_pvalue)  # at most Bonferroni's
    return min(float(ndtr(-np.quantile(largest, level))), tail), float(pvalue)


def _answer(estimand: Component[Any], store: Store) -> tuple[Quantities, bool]:
    """The answer with every array in its full shape, and whether it is a single number."""
    found = estimand.call(estimand.value.estimate, Regressions(store))
    if not isinstance(found, Quantities):
        raise estimand.broke("must return Quantities(estimate=..., influence=...).")
    sample = store.sample if found.sample is None else found.sample
    if not isinstance(sample, Sample) or not _is_part(sample, store.given):
        raise estimand.broke("must give as `sample` some of the regressions' rows, in their order.")
    estimate = estimand.checked(np.atleast_1d(found.estimate), (None,), "estimates")
    n, size = len(sample), len(estimate)

    def table(name: str) -> Floats:
        values = getattr(found, name)
        shape = (n,) if size == 1 and np.ndim(values) == 1 else (n, size)
        return estimand.checked(values, shape, f"values of {name}").reshape(n, size)

    def each(name: str) -> Floats:
        values = np.asarray(getattr(found, name), dtype=float)
        if values.shape not in ((), (size,)) or not (values >= 0).all():
            raise estimand.broke(f"must give {name} as one or {size} numbers, none negative.")
        return np.broadcast_to(values, size)

    if not isinstance(found.assumptions, Mapping):
        raise estimand.broke("must give its assumptions as a dict from a name to a sentence.")
    texts = [found.description, found.units, found.axis, *found.names, *found.notes]
    texts += [*found.assumptions, *found.assumptions.values()]
    if not all(isinstance(x, str) for x in texts) or isinstance(found.notes, str):
        raise estimand.broke(
            "must give its description, axis, names, notes and other words as text."
        )
    if not size or not {len(found.names), len(found.at)} <= {0, size}:
        raise estimand.broke("must give at least one estimate, and as many names or places.")
    if (found.weights is None) != (found.residuals is None):
        raise estimand.broke("must give both weights and residuals, or neither.")
    residuals, notes, amounts = found.residuals, list(found.notes), dict(found.amounts)
    for k, note in enumerate(notes):
        if isinstance(note, FilledNote):
            notes[k], amounts = note.wording, {**note.amounts, **amounts}
    checked = attrs.evolve(
        found,
        estimate=estimate,
        influence=table("influence"),
        weights=None if found.weights is None else table("weights"),
        mapped_weights=None if found.mapped_weights is None else table("mapped_weights"),
        residuals=None if residuals is None else estimand.checked(residuals, (n,), "residuals"),
        at=estimand.checked(found.at, (None,), "places").tolist(),
        allowance=estimand.checked(each("allowance"), (size,), "allowances"),
        freedom=np.clip(each("freedom"), 1, sample.dependence.nominal_freedom),
        sample=sample,
        notes=notes,
        amounts=amounts,
        details=plain_details(estimand, found.details),
    )
    return checked, size == 1 and not len(found.at)


def _is_part(part: Sample, whole: Sample) -> bool:
    return bool(np.array_equal(part.rows, whole.rows[np.isin(whole.rows, part.rows)]))

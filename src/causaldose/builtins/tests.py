"""The supremum test of Hudson et al. (2024), and its extensions to two further nulls."""

from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from causaldose.builtins.classes.adaptive import Adaptive
from causaldose.plugin import (
    Combination,
    Component,
    Curves,
    Decision,
    Design,
    Floats,
    FunctionClass,
    Functions,
    Inquiry,
    Nuisances,
    Null,
    Scores,
    SobolevBasis,
    center,
    chunks,
    mean,
    mid_ranks,
    quadratic_space,
    spaces_of,
    spread,
    supremum_test,
)

_ROWS_A_WAVE = 40  # of the common curve, so that it takes a twentieth of the degrees of freedom
_WAVES = (3, 10)  # the most is as many as the default class has


@attrs.frozen
class Supremum:
    """The largest covariance of the curve, less the null, with a class of functions of the dose.

    Notes
    -----
    The statistic is Psi = sup over h in H of psi(h), where psi(h) is the covariance of
    theta(A) - theta*(A) with h(A), and theta* is the null curve. A multiplier bootstrap gives its
    null distribution. The nulls "parallel" and "no-effect" are this package's own extensions. For
    the second, the scores are covariances of residuals (Robinson 1988; Shah and Peters 2020).

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 3.2 and
    4.3.

    Robinson (1988). Root-N-consistent semiparametric regression. Econometrica 56, 931-954.

    Shah and Peters (2020). The hardness of conditional independence testing and the generalised
    covariance measure.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a**2 + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(method="supremum", null="linear").pvalue < 0.01
    True
    """

    nulls: ClassVar[frozenset[str]] = frozenset(
        {"flat", "linear", "given", "no-effect", "parallel"}
    )
    uses: ClassVar[frozenset[str]] = frozenset(
        {"function_class", "estimator", "bootstrap", "n_resamples"}
    )
    declares: ClassVar[frozenset[str]] = frozenset({"compares like rows"})

    methods_text = "a supremum test (Hudson et al. 2024)"
    methods_guarantee = (
        "Hudson et al. (2024, section 3.2) derive the test's large-sample distribution for a flat "
        "or given curve, over one class of functions that is fixed in advance."
    )

    def test(self, inquiry: Inquiry, null: Null) -> Decision:
        """Run the supremum test on the estimator's scores."""
        nuisances, function_class = inquiry.nuisances, inquiry.function_class.value
        if null == "parallel":
            return _test_parallel(inquiry)
        if null == "no-effect":
            return _test_no_effect(inquiry)

        def scores(functions: Functions, design: Design) -> Scores:
            return under_null(inquiry.scores(functions), nuisances, functions, design)

        return _decide(inquiry, function_class, nuisances.pseudo_outcome, scores, null)


def under_null(
    scores: Scores, nuisances: Nuisances, functions: Functions, design: Design
) -> Scores:
    """The scores less what the null curve theta* would give: the paper's U(theta*).

    An estimator's influence values hold the doses fixed. The doses are sampled too, so each row
    adds the curve's departure from the null at its dose, times h. That overwrites them, since
    another array of their shape would set a large analysis's peak memory.
    """
    basis, weights = functions.basis, design.weights
    departure = design.residualize(nuisances.pseudo_outcome - design.null_curve)
    influence, added = scores.influence, departure - nuisances.correction
    for rows in chunks(*basis.shape):
        influence[rows] += added[rows, None] * basis[rows]
    influence -= mean(influence, weights)
    expected = (weights * center(design.null_curve, weights)) @ basis / weights.sum()
    return attrs.evolve(scores, estimate=scores.estimate - expected, influence=influence)


def _decide(
    inquiry: Inquiry,
    function_class: FunctionClass,
    pseudo_outcome: Floats,
    scores: Callable[[Functions, Design], Scores],
    null: Null = "flat",
) -> Decision:
    """`supremum_test` with the inquiry's options, over a class that goes by the user's label."""
    return supremum_test(
        inquiry.nuisances.sample.dose,
        pseudo_outcome,
        scores=scores,
        null=null,
        function_class=attrs.evolve(inquiry.function_class, value=function_class),
        bootstrap=inquiry.bootstrap,
        sampled_as=inquiry.nuisances.sample,
        n_resamples=inquiry.n_resamples,
        rng=inquiry.seed,
    )


def _test_no_effect(inquiry: Inquiry) -> Decision:
    """Whether the dose changes anyone's mean outcome, by the conditional scores."""
    function_class = inquiry.function_class.value
    if isinstance(function_class, Adaptive):
        function_class = _LadderWithLine(function_class)

    def scores(functions: Functions, design: Design) -> Scores:
        return inquiry.conditional_scores(functions)

    return _decide(inquiry, function_class, inquiry.nuisances.pseudo_outcome, scores)


@attrs.frozen
class _LadderWithLine:
    """The ladder with the straight line below it, which brings it near a regression's power."""

    ladder: Adaptive

    def prepare(self, design: Design) -> Combination:
        line = design.residualize(design.dose) / spread(design.dose, design.weights)
        lowest = quadratic_space(line[:, None], np.eye(1), name="straight line")
        return Combination(members=[lowest, *self.ladder.prepare(design).members])


def _test_parallel(inquiry: Inquiry) -> Decision:
    """Whether the subgroups' curves differ by more than a constant.

    The subgroups' doses differ, so their own scores cannot be compared. Instead each function of
    the class is kept on one subgroup's rows, and regressed on all that the null allows: a level for
    each subgroup, and one flexible curve for all. Parallel curves have no covariance with what is
    left, whatever their shape. At doses that only one subgroup gets, nothing is left.
    """
    sample, subgroups = inquiry.nuisances.sample, inquiry.subgroups()
    weights, root = sample.weights, np.sqrt(sample.weights)[:, None]
    membership = np.zeros((len(sample), len(subgroups)))
    pseudo_outcome = np.empty(len(sample))
    for k, group in enumerate(subgroups):
        membership[group.rows, k] = 1
        pseudo_outcome[group.rows] = group.inquiry.nuisances.pseudo_outcome
    shares = mean(membership, weights)
    allowed = np.hstack([membership, _common_curves(sample.dose, weights, sample.n_imputations)])
    allowed, sizes, _ = np.linalg.svd(allowed * root, full_matrices=False)
    allowed = allowed[:, sizes > 1e-8 * sizes[0]]

    def residualize(columns: Floats) -> Floats:
        return np.asarray(columns - allowed @ (allowed.T @ (columns * root)) / root)

    departure = residualize(pseudo_outcome[:, None])[:, 0]

    def scores(functions: Functions, design: Design) -> Scores:
        basis = residualize(functions.basis)
        estimate, influence = np.zeros(basis.shape[1]), np.empty(basis.shape)
        for group, share in zip(subgroups, shares, strict=True):
            rows, found = group.rows, group.inquiry.scores(basis[group.rows])
            estimate += share * found.estimate
            doses_part = departure[rows] - group.inquiry.nuisances.correction
            influence[rows] = found.influence + doses_part[:, None] * basis[rows]
        return Scores(estimate=estimate, influence=center(influence, weights))

    # A class that tunes itself sees how the largest subgroup's curve differs from the others'.
    largest = center(membership[:, shares.argmax()], weights)
    in_each = _InEachSubgroup(inquiry.function_class, [x.name for x in subgroups], membership)
    return _decide(inquiry, in_each, departure * largest, scores)


@attrs.frozen(eq=False)
class _InEachSubgroup:
    """A class's functions on each subgroup's rows, and 0 on the others'."""

    inner: Component[FunctionClass]
    names: list[str]
    membership: Floats

    def prepare(self, design: Design) -> Combination:
        spaces, members = spaces_of(self.inner, design), []
        for subgroup, indicator in zip(self.names, self.membership.T, strict=True):
            # Spaces that share one basis array share its scores, and must go on doing so.
            bases = {id(space.basis): indicator[:, None] * space.basis for space in spaces}
            for space in spaces:
                name = f"{subgroup}, {space.name}" if space.name else subgroup
                members.append(attrs.evolve(space, basis=bases[id(space.basis)], name=name))
        return Combination(members=members)


def _common_curves(dose: Floats, weights: Floats, copies: int) -> Floats:
    """Waves in the dose's rank, the dose itself for its tails, and jumps at its mass points."""
    waves = int(np.clip(len(dose) // copies // _ROWS_A_WAVE, *_WAVES))
    curves = Curves.default(dose)
    powers = np.vander(curves.scale(dose), 4)[:, :3]
    line = (dose - dose.min()) / np.ptp(dose)
    jumps = dose[:, None] == np.array(curves.jumps)
    return np.column_stack([SobolevBasis(2 * waves)(mid_ranks(dose, weights)), powers, line, jumps])

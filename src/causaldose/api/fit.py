"""The fitted nuisances, and the questions that can be put to them."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypedDict, TypeVar, Unpack, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.api.analysis import Analysis
from causaldose.api.analyze import AnalysisOptions, AnalysisRequest, run_analysis
from causaldose.api.archive import pack
from causaldose.builtins.estimands.shift import Shift
from causaldose.core.hypothesis import Null
from causaldose.core.inquiry import Roughness, TargetName
from causaldose.core.nuisances import Nuisances
from causaldose.core.provenance import Provenance, follows
from causaldose.errors import OptionError, warn
from causaldose.files import expanded
from causaldose.numerics.arrays import Floats
from causaldose.numerics.seeds import Seed
from causaldose.options import check_number
from causaldose.questions import calibration
from causaldose.questions.additive import additive_fit
from causaldose.questions.band.result import Band, ask_band
from causaldose.questions.calibration import Calibration
from causaldose.questions.choices import BandQuestion, Choices, TestQuestion, Tools, check_level
from causaldose.questions.comparison import comparison_frame, comparisons
from causaldose.questions.covariate_table import covariate_frame
from causaldose.questions.diagnostics.result import Diagnostics, diagnostics_of
from causaldose.questions.dose_answers import BestDose, DoseEstimate, TargetDose
from causaldose.questions.dose_groups import Groups, group_doses
from causaldose.questions.effect_size import EffectSize, ask_effect_size
from causaldose.questions.estimate import AverageSlope, Estimate, ask_estimate, ask_slope
from causaldose.questions.sensitivity.refits import SensitivityQuestion, ask_sensitivity
from causaldose.questions.sensitivity.result import Sensitivity
from causaldose.questions.state import FitState
from causaldose.questions.subgroups import SubgroupBands, bands_by
from causaldose.questions.test import TestResult, ask_test
from causaldose.render import context, kinds, markup, words
from causaldose.render.blocks import Block

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


P = ParamSpec("P")
R = TypeVar("R")


class _BandOptions(TypedDict, total=False):
    """The options of `Fit.band` on which the type of its result does not depend."""

    level: float
    at: ArrayLike | None
    target: TargetName
    reference: float | str | None
    roughness: Roughness | None
    span: float | None
    method: object
    function_class: object
    estimator: object
    bootstrap: object
    n_resamples: int | None
    rng: Seed


def _instead(**calls: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Answer a keyword that the command line or a like method suggests with the right call."""

    def decorate(method: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(method)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            for name, call in calls.items():
                if name in kwargs:
                    raise OptionError(f"{method.__name__}() has no {name}=. Call {call}.")
            return method(*args, **kwargs)

        return checked

    return decorate


@attrs.frozen(eq=False, repr=False)
class Fit:
    """The data and both models' predictions, ready for tests and bands, from `causaldose.fit`.

    Only the package builds one: its constructor is not public.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> fit.n
    400
    >>> list(fit.rows().columns)
    ['dose', 'outcome', 'fold', 'regression', 'ratio', 'pseudo_outcome']
    """

    _state: FitState

    def __repr__(self) -> str:
        data, plan = self.provenance.data, self._state.plan
        shown = {
            "outcome": data.outcome,
            "exposure": data.exposure,
            "n": data.n,
            "n_left_out": data.n_input - data.n or None,
            "n_covariates": len(data.covariates),
            "fixed_effects": [factor.name for factor in data.fixed_effects] or None,
            "weights": data.weights,
            "frequency_weights": data.frequency_weights,
            "cluster": [data.cluster, data.second_cluster] if data.second_cluster else data.cluster,
            "subset": data.subset,
            "prevalence": data.prevalence,
            "outcome_learner": plan.outcome_learner,
            "exposure_learner": plan.exposure_learner,
            "folds": plan.folds,
            "additive": data.additive or None,
            "seed": self.seed,
        }
        return f"Fit({', '.join(f'{k}={v!r}' for k, v in shown.items() if v is not None)})"

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit, and from which tests and bands derive theirs."""
        return self._state.seed

    @property
    def provenance(self) -> Provenance:
        """The data, settings, versions and warnings behind the fit."""
        return self._state.provenance

    @property
    def nuisances(self) -> Nuisances:
        """The fitted regression and ratio, as read-only arrays in the package's order of rows."""
        return self._state.nuisances

    @property
    def n(self) -> int:
        """The number of rows analyzed."""
        return self.provenance.data.n

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the fit warned of."""
        return self.provenance.warnings

    def rows(self) -> "pd.DataFrame":
        """The rows analyzed, in the caller's order and on its pandas index, or else by position.

        Returns
        -------
        pandas.DataFrame
            `dose` and `outcome`, as the numbers analyzed; the `fold`, from 0, which with repeats
            is that of the first; the `regression` and the adjusted density `ratio` at the row's
            own dose; and the `pseudo_outcome`, whose regression on the dose is the curve.
            A missing outcome is NaN, with a ratio of 0. Imputations are averaged.
            With fixed effects no density is modelled, and `ratio` is no density ratio: it is 1,
            or with weights the factor that takes a row's weight to that of its pairs.
        """
        labels = self._state.labels
        return _rows_frame(self.nuisances, None if labels is None else labels.index.copy())

    def additive(self, *, n_jobs: int | None = None, progress: bool | None = None) -> "Fit":
        """The fit under the assumption that the dose has the same effect on everyone.

        Its curve, tests and bands need no overlap, and all its results state the assumption. A fit
        with fixed effects makes that assumption already, and is returned as it is. `n_jobs` and
        `progress` are as for `causaldose.fit`.

        Warns
        -----
        CausalDoseWarning
            If the data contradict the assumption, at p < 0.02. The test joins, by Bonferroni's
            rule, the scores of the dose's products with its own prediction and with each covariate.

        Notes
        -----
        If Q(a, w) = theta(a) + f(w), the part of a spline h(A) that the covariates cannot predict
        is unrelated to f, and serves as an instrument (Robinson 1988):

            z = (I - K) (h(A) - E[h(A) | W])
            theta(a) = h(a)' (sum z h(A)')^-1 sum z (Y - f(W))

        K is the regression of the second-order correction, f is the fitted Q averaged over the
        doses, and E[h(A) | W] comes from the exposure model and the expected dose. The spline has
        about 0.8 n^(1/3) knots. Tests and bands then run as usual, with a density ratio of 1.

        Examples
        --------
        >>> import numpy as np, causaldose as cd
        >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
        >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
        >>> fit.additive().band(target="slope", at=[0]).estimate.round()
        array([1.])
        """
        if not self._state.data.needs_overlap:
            return self
        state = additive_fit(self._state.running(n_jobs, progress))
        return Fit(attrs.evolve(state, run=self._state.run))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_fit` reopens. It holds the data's rows, and no model or pickle.

        Slopes, subgroups and sensitivity need further fitting, which a reloaded fit can do only if
        its learners were given by name.

        An earlier saved fit is replaced. Any other file that is not empty raises `OptionError`.
        """
        kinds.FIT.write(expanded(path), pack(self._state))

    def test(
        self,
        *,
        null: Null = "flat",
        by: str | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> TestResult:
        """Test the curve's shape, whether the dose has any effect, or whether subgroups differ.

        Parameters
        ----------
        null
            "flat", "linear", or a function from an array of doses to the null curve. Only the
            curve's shape is tested, not its height. "no-effect" says that the dose changes no
            one's mean outcome, and has more power where the covariates predict the dose.
            "parallel" says that the curves of the subgroups differ only in height.
        by
            For "parallel": the covariate whose levels are the subgroups, as for `band`. Each is
            compared with a flexible common curve, so that a difference in doses is not mistaken
            for one in effects. It needs 10 rows within the others' doses, and warns if over 30% of
            its rows lie outside them.
        method, function_class, estimator, bootstrap
            A name, a name with arguments, or an object. The default recipe has "supremum",
            "adaptive", "one-step" and "gaussian". An option that the method ignores is an error.
        n_resamples
            Bootstrap draws; by default 9,999.
        rng
            A seed or a numpy Generator; by default the fit's seed.
        """
        choices = Choices(method, function_class, estimator, bootstrap, n_resamples)
        question = TestQuestion.checked(self._state.recipe, choices, null, by)
        return ask_test(self._state, question, self._state.seed_for(rng))

    @overload
    def band(self, *, by: None = None, **options: Unpack[_BandOptions]) -> Band: ...

    @overload
    def band(self, *, by: str, **options: Unpack[_BandOptions]) -> SubgroupBands: ...

    def band(
        self,
        *,
        level: float = 0.95,
        at: ArrayLike | None = None,
        target: TargetName = "centered",
        reference: float | str | None = None,
        roughness: Roughness | None = None,
        span: float | None = None,
        by: str | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> Band | SubgroupBands:
        """A confidence band that holds at all doses at once.

        Parameters
        ----------
        level
            The chance that the band holds the whole curve, if it is no rougher than `roughness`.
        at
            Doses within the observed range, or their labels. By default the observed ones where
            they have labels or are at most 12, and otherwise 100 at even steps, which widen along
            a long tail.
        target
            "centered" for the curve less its mean over the observed doses; "curve" for the mean
            outcome itself; "slope"; or against the dose `reference`, "contrast", "ratio",
            "odds-ratio" or "hazard-ratio". The last two are marginal: they compare the whole
            population's odds, or cumulative hazards -log(1 - risk), at two doses. The hazard ratio
            does not assume proportional hazards, and with competing events it is that of the
            subdistribution hazards.
        reference
            The dose that a contrast or ratio compares with, its label, or "median".
        roughness
            The bound on the integral of the squared second derivative, with the dose scaled to
            [0, 1]: a number, "auto" (default) to estimate it, or "plug-in" for the paper's
            band, which can badly undercover. Except in the paper's band, the curve may also jump
            at a mass point at either end of the dose's range; `details["jumps"]` lists those.
        span
            The central share of the doses over which the band must hold; by default all. A
            smaller share gives a narrower band.
        by
            A covariate. Each of its levels is then fitted on its own, and the result maps each
            level to its band. It may have 2 to 10 levels, each with 40 rows, 10 clusters and, for
            a binary outcome, 5 events. It cannot be an imputed column or a fixed effect, or be
            used with a known density ratio.
        method, function_class, estimator, bootstrap, n_resamples, rng
            As for `test`. The default method is "spline". A function class, or the paper's
            roughness, selects the paper's "inversion".

        Raises
        ------
        EmptyBandError
            If the inversion rejects every curve within the roughness bound, or if no monotone curve
            fits the monotone band.

        Notes
        -----
        A risk stays within 0 and 1, a difference of risks within -1 and 1, and a cost never falls
        below 0. Where the data cannot bound a ratio, the default band's limit is 1,000 times the
        estimate, or a thousandth of it.

        The default band measures roughness on a log scale if the dose has a long tail, so that a
        few extreme doses do not crowd the rest together. A mass point at either end may have a
        jump if it holds at least 5% of the rows, and at least 10. No data can tell a jump from a
        very steep stretch.

        The summary's statements of shape hold together at the band's level. A significant rise
        between two doses is a net change, and the curve may wander in between. A dose below the
        lowest that differs significantly may have an effect that the data cannot show.
        """
        choices = Choices(
            method, function_class, estimator, bootstrap, n_resamples, roughness, span
        )
        question = BandQuestion.checked(self._state.recipe, choices, level, target, at, reference)
        seed = self._state.seed_for(rng)
        if by is None:
            return ask_band(self._state, question, seed)
        return bands_by(self._state, question, by, seed)

    def by_dose(
        self,
        *,
        groups: Groups = None,
        target: TargetName | None = None,
        reference: float | str | None = None,
        per: float | None = None,
        level: float = 0.95,
        roughness: Roughness | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> "pd.DataFrame":
        """The counts, the events, the crude mean and the adjusted estimate in each group of doses.

        Parameters
        ----------
        groups
            About how many, with round cuts near the quantiles; or the doses at which each new
            group starts. By default five, or one for each of up to 12 doses.
        target, reference
            With a `reference`, each group is compared with the one that holds that dose: by the
            difference, or by the `target` "ratio", "odds-ratio" or "hazard-ratio".
        per
            Such as 1000, for a rate or a risk per 1,000.
        level, estimator
            As for `band`. Each interval is for its own group.
        roughness, method, function_class, bootstrap, n_resamples, rng
            They do not change the table, which needs no band and no resampling.

        Returns
        -------
        pandas.DataFrame
            `group`, its `low` and `high` dose, `n`, any `events` and `person_time`, the `crude`
            mean, and the `estimate`, `lower` and `upper` of the curve's mean over the group's
            doses. With a `reference` those three are the comparison, `adjusted` has the means, and
            `attrs["trend_pvalue"]` is the test of trend. Its `to_markdown()` and `to_latex()` give
            the table for a paper.

        Notes
        -----
        Counts are unweighted, and `crude` uses any sampling weights. The intervals are Student's
        for a mean, and Wilson's score intervals for a risk, rate or cost, even without events. A
        group with one observation or cluster has infinite limits. Each group's mean is one score
        of Hudson et al. (2024), and needs no smoothness. With fixed effects or `additive` it rests
        on a spline instead.

        The test of trend regresses the groups' means on their median doses, weighted by their
        numbers of rows. For a risk without covariates it is the Cochran-Armitage test.

        Examples
        --------
        >>> import numpy as np, causaldose as cd
        >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
        >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
        >>> fit.by_dose(groups=[0]).group.tolist()
        ['<0', '0 or more']
        """
        if per is not None:
            words.measured_per(self._state.data, per)  # refuse it before any computing
        if any(x is not None for x in (method, function_class, roughness)):
            warn(
                "Each dose group has an interval of its own, so method, function_class and "
                "roughness do not change this table. Drop them, or give them to band()."
            )
        choices = Choices("causaldose:spline", None, estimator, bootstrap, n_resamples, "auto")
        target = target or ("curve" if reference is None else "contrast")
        question = BandQuestion.checked(self._state.recipe, choices, level, target, None, reference)
        found = group_doses(self._state, question, groups, self._state.seed_for(rng))
        return found.to_frame(per=per)

    def covariates_by_dose(self, *, groups: Groups = None) -> "pd.DataFrame":
        """A paper's first table: the covariates in each group of doses, before and after weighting.

        Parameters
        ----------
        groups
            As for `by_dose`.

        Returns
        -------
        pandas.DataFrame
            `weighting` ("before" or "after"), `covariate`, `level`, `statistic` ("mean", "sd",
            "count" or "percent"), a column for each group, `overall`, and the imbalance `smd`. Its
            `to_markdown()` and `to_latex()` give the tables for a paper. All but the counts use any
            sampling weights. Fixed effects and `additive` have no density ratio, and so give only
            the rows before weighting.

        Examples
        --------
        >>> import numpy as np, causaldose as cd
        >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
        >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
        >>> fit.covariates_by_dose(groups=[0]).statistic.tolist()
        ['mean', 'sd', 'mean', 'sd']
        """
        return covariate_frame(self._state, groups)

    def target_dose(
        self,
        *,
        change: float | None = None,
        ratio: float | None = None,
        reference: float | str | None = None,
        side: Literal["above", "below"] = "above",
        level: float = 0.95,
        roughness: Roughness | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> DoseEstimate:
        """The first dose at which the curve reaches an effect: a benchmark dose, or an ED50.

        Parameters
        ----------
        change, ratio
            The effect, as a difference from the curve at the reference, or as a ratio to it. A
            negative change, or a ratio below 1, asks for a fall.
        reference
            A dose, its label or "median". By default the least dose, or the greatest for "below".
        side
            Whether to look above or below the reference.
        level
            That of each one-sided limit, as in risk assessment, where `lower` is the BMDL. With at
            most 12 doses, the limit nearer the reference is an observed dose. A reference with few
            observations near it gives a limit close to the reference.
        roughness, method, function_class, estimator, bootstrap, n_resamples, rng
            As for `band`.
        """
        asked = TargetDose(change=change, ratio=ratio, reference=reference, side=side)
        choices = Choices(method, function_class, estimator, bootstrap, n_resamples, roughness)
        return asked.answer(self._state, choices, level, self._state.seed_for(rng))

    def best_dose(
        self,
        which: Literal["lowest", "highest"],
        *,
        level: float = 0.95,
        roughness: Roughness | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> DoseEstimate:
        """The dose at which the curve is lowest or highest, such as the BMI of least risk.

        With more than 12 doses it is looked for among the central 95% of them. An interval that
        reaches the edge of those goes on to the last observed dose. The options are as for `band`.
        """
        choices = Choices(method, function_class, estimator, bootstrap, n_resamples, roughness)
        return BestDose(which).answer(self._state, choices, level, self._state.seed_for(rng))

    def effect_size(
        self,
        *,
        level: float = 0.95,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> EffectSize:
        """The standard deviation of the curve over the doses, in the outcome's units.

        Its interval is conservative, so that it stays valid where the curve is flat. We claim no
        theorem for it. The options are as for `band`.
        """
        choices = Choices(estimator=estimator, bootstrap=bootstrap, n_resamples=n_resamples)
        asked = Tools.for_scores(self._state.recipe, choices)
        return ask_effect_size(self._state, asked, check_level(level), self._state.seed_for(rng))

    def estimate(
        self,
        estimand: object,
        *,
        level: float = 0.95,
        by: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """Any estimand's numbers, with intervals that heed the design.

        Parameters
        ----------
        estimand
            A name, a name with arguments such as "shift(add=-5)", an object, or a shift's function.
        level
            The confidence level.
        by
            A covariate. Each of its levels is then fitted on its own, and the result is a
            `SubgroupEstimates`.
        n_jobs, progress
            As for `causaldose.fit`.
        """
        return ask_estimate(self._state.running(n_jobs, progress), estimand, check_level(level), by)

    def shift(
        self,
        function: Callable[[Floats, Floats], ArrayLike] | None = None,
        *,
        add: ArrayLike | None = None,
        multiply: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        at_least: ArrayLike | None = None,
        level: float = 0.95,
        by: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The change in the mean outcome if everyone's dose were moved by one rule.

        It needs far less overlap than the curve. A dose that would leave the observed range is
        held at its edge, and the result says for what share of the rows.

        Parameters
        ----------
        function
            `f(dose, covariates)`, which returns each row's new dose. The covariates are a float
            array, in the order given, with categories as indicator columns. The rows are those of
            `rows()`, in the table's order, even for a subgroup. So it may use any column of the
            table, taken at `rows().index` and matched by position. With frequency weights, a
            function that uses only its arguments gets each row as often as its count says.
        add, multiply, at_most, at_least
            A number, or a list for a curve of shifts with simultaneous limits. `at_most` and
            `at_least` may be an ordered dose's label.
        level, by, n_jobs, progress
            As for `estimate`.

        Warns
        -----
        OverlapWarning
            If the shift leaves the observed doses, or needs extreme weights.
        """
        rule = Shift(function, add=add, multiply=multiply, at_most=at_most, at_least=at_least)
        return self.estimate(rule, level=level, by=by, n_jobs=n_jobs, progress=progress)

    @_instead(by='fit.estimate("slope", by=...)')
    def average_slope(
        self, *, level: float = 0.95, n_jobs: int | None = None, progress: bool | None = None
    ) -> AverageSlope:
        """The change in the mean outcome for a unit of the dose, with an interval.

        It is the dose's coefficient in a partially linear model: an average of the slopes, weighted
        toward where doses vary among rows with like covariates. The first call regresses the
        outcome and the dose on the covariates; `n_jobs` and `progress` are as for `causaldose.fit`.
        """
        return ask_slope(self._state.running(n_jobs, progress), check_level(level))

    @_instead(shift='fit.sensitivity(estimand="shift(add=-5)"), with your own rule')
    def sensitivity(
        self,
        *,
        estimand: object = None,
        contrast: Sequence[float | str] | None = None,
        benchmarks: Sequence[str] | None = None,
        level: float = 0.95,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """How strong an unmeasured confounder must be to explain the effect away.

        Parameters
        ----------
        estimand
            The effect, as for `estimate`. It must be one number. By default the average slope.
        contrast
            In its place (reference, dose), for the curve's difference between two doses or labels.
            For a risk or a rate it adds the ratio's E-values.
        benchmarks
            The covariates to compare a confounder with, at one more fit each. By default the ten
            strongest, but fewer from 4,000 rows and none past 40,000.
        level
            The confidence level of each one-sided limit.
        n_jobs, progress
            As for `causaldose.fit`.

        Notes
        -----
        If a confounder explains a share y of the outcome's residual variance and a share d of the
        dose's, the slope's bias is at most S sqrt(y d / (1 - d)), where the scale S is estimated.
        Other effects are weighted sums of outcomes, and d is then the confounder's share of the
        weights' variance. A small robustness value does not show that there is confounding.

        A benchmark compares fits with and without its covariate. Noise could hide the gain, so each
        share is at least two thirds of what the distance between the two fits implies. In a few
        hundred rows, a covariate that does nothing can therefore get shares of a few percent.

        A contrast comes from the default band's spline, and its benchmarks are less precise than
        the slope's. It is not available with fixed effects, missing outcomes or `additive`. Under
        poor overlap it is less robust than it looks, because truncating the weights understates
        their variance. With censored outcomes, or a shift with missing outcomes, bounds are
        somewhat too wide, because the noise of the extra weights counts as the outcome's.

        The E-value of a risk ratio r above 1 is r + sqrt(r (r - 1)), and a ratio below 1 is
        inverted first. `analyze(target="ratio", sensitivity=True)` gives one at each dose of its
        table. For odds and hazard ratios it uses the risk ratio of the same doses.
        """
        question = SensitivityQuestion(estimand, contrast, benchmarks)
        return ask_sensitivity(self._state.running(n_jobs, progress), question, check_level(level))

    def compare(
        self,
        function_classes: Iterable[object] | None = None,
        *,
        null: Null = "flat",
        by: str | None = None,
        method: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> "pd.DataFrame":
        """Test under several function classes or methods, to see how much the choice matters.

        Picking the smallest p-value afterwards inflates the error rate. For one valid p-value,
        use `test(function_class="combine('sobolev', 'indicator')")`.

        Parameters
        ----------
        function_classes
            Names or objects. By default "adaptive", "sobolev", "indicator" and "monotone".
        method
            A test, or a list of them. Each that takes a function class runs under each class,
            and with several tests the default is the recipe's one class.
        null, by, estimator, bootstrap, n_resamples, rng
            As for `test`.

        Returns
        -------
        pandas.DataFrame
            One row a class, as `test` gives it: function_class, statistic, pvalue, pvalue_error,
            member, null and method.

        Examples
        --------
        >>> import numpy as np, causaldose as cd
        >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
        >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
        >>> fit.compare(["sobolev", "indicator"], n_resamples=99).pvalue.tolist()
        [0.01, 0.01]
        """
        choices = Choices(method, None, estimator, bootstrap, n_resamples)
        questions = comparisons(self._state.recipe, function_classes, choices, null, by)
        seed = self._state.seed_for(rng)
        return comparison_frame([ask_test(self._state, question, seed) for question in questions])

    def diagnostics(self, *, test: TestResult | None = None) -> Diagnostics:
        """Overlap, balance, the learners' losses, and the p-value's Monte Carlo error.

        Parameters
        ----------
        test
            The test whose Monte Carlo error to report. By default that of `test()`.
        """
        test = self.test() if test is None else test
        if not isinstance(test, TestResult) or not follows(test.provenance, self.provenance):
            raise OptionError("test must be a result of this fit's test(), or be left out.")
        return diagnostics_of(
            self._state.record, self._state.plan, test.provenance, test.pvalue_error
        )

    def calibrate(
        self,
        *,
        n_replicates: int = calibration.REPLICATES,
        alpha: float = 0.05,
        null: Null = "flat",
        by: str | None = None,
        method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        rng: Seed = None,
    ) -> Calibration:
        """How often this analysis finds an effect in outcomes that are simulated to have none.

        The covariates, doses, weights, clusters and fixed effects stay the user's. Each replicate
        is a new fit. The check cannot see confounding that the simulating model misses too.

        Outcomes come from a linear model and forests of the covariates, plus the residuals with
        random signs; binary outcomes are drawn anew. Times to event, imputations, person-time and
        two-way clusters are not supported. Nor are weights or a `prevalence` under which cases or
        controls are oversampled more than twofold.

        Parameters
        ----------
        n_replicates, alpha
            How many sets of outcomes to simulate, and the level at which to test each.
        null, by, method, function_class, estimator, bootstrap, n_resamples, rng
            As for `test`.
        n_jobs, progress
            As for `causaldose.fit`.

        Warns
        -----
        CausalDoseWarning
            If the test rejects too often.
        """
        calibration.check_simulable_null(null, by)
        choices = Choices(method, function_class, estimator, bootstrap, n_resamples)
        question = TestQuestion.checked(self._state.recipe, choices, null, by)
        alpha = check_number("alpha", alpha, 0, 1, open_=True)
        count = calibration.checked_replicates(n_replicates, question, alpha)
        state = self._state.running(n_jobs, progress)
        return calibration.calibrate(state, question, count, alpha, state.seed_for(rng))

    @_instead(
        shift='fit.analyze(estimands=["shift(add=-5)"]), with your own rule, or fit.shift(add=-5)',
        estimand="fit.analyze(estimands=[...])",
    )
    def analyze(
        self,
        *,
        null: Null = "flat",
        level: float = 0.95,
        at: ArrayLike | None = None,
        target: TargetName = "centered",
        reference: float | str | None = None,
        roughness: Roughness | None = None,
        span: float | None = None,
        method: object = None,
        band_method: object = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        by: str | None = None,
        average_slope: bool = False,
        estimands: object = None,
        additive: bool = False,
        regression: bool = False,
        by_dose: bool = False,
        dose_groups: Groups = None,
        sensitivity: bool = False,
        contrast: Sequence[float | str] | None = None,
        benchmarks: Sequence[str] | None = None,
        calibrate: bool = False,
        n_replicates: int | None = None,
        sections: object = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        rng: Seed = None,
    ) -> Analysis:
        """The test, the band, `effect_size` and the diagnostics, to show, save or report.

        The options are those of `test` and `band`, with `method` for the test and `band_method`
        for the band. An empty confidence set gives a warning and an analysis without a band.

        What needs more fitting is added when asked for. `by` adds the subgroups' bands.
        `average_slope`, `sensitivity` and `calibrate` add the results of those methods, whose
        options follow them. `estimands` adds an `Estimate` for each in a list, and `sensitivity`
        is then that of the first. `additive` adds the band of `additive()`, beside the default.
        `regression` adds the conventional model's, to the same figure and table.
        `by_dose` adds the table of that method, with `dose_groups` as its `groups`.

        `sections` adds further parts, as a list of names, names with arguments, or objects. Their
        results are in `Analysis.sections`. The switches `by_dose`, `sensitivity` and `calibrate`
        are short for the sections "dose-groups", "sensitivity" and "calibration". The table by
        dose follows `target` and `reference`, unless it is given its own, as in
        "dose-groups(4, reference=22)".
        """
        options = AnalysisOptions(
            null=null,
            level=level,
            at=at,
            target=target,
            reference=reference,
            choices=Choices(
                method, function_class, estimator, bootstrap, n_resamples, roughness, span
            ),
            band_method=band_method,
            by=by,
            average_slope=average_slope,
            estimands=estimands,
            additive=additive,
            regression=regression,
            sections=sections,
            by_dose=by_dose,
            dose_groups=dose_groups,
            sensitivity=sensitivity,
            contrast=contrast,
            benchmarks=benchmarks,
            calibrate=calibrate,
            n_replicates=n_replicates,
        )
        request = AnalysisRequest.checked(self._state.recipe, options)
        state = self._state.running(n_jobs, progress)
        return run_analysis(state, request, state.seed_for(rng), Fit(state))

    def summary(self, *, per: float | None = None) -> str:
        """The default analysis in plain words: `analyze().summary()`."""
        return self.analyze().summary(per=per)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The default band, on `ax` or a new figure: `band().plot(ax)`."""
        return self.band().plot(ax)

    def to_frame(self, *, per: float | None = None) -> "pd.DataFrame":
        """The default band's table: `band().to_frame()`."""
        return self.band().to_frame(per=per)

    def to_dict(self) -> dict[str, Any]:
        """The default analysis, ready for JSON: `analyze().to_dict()`."""
        return self.analyze().to_dict()

    def _repr_html_(self) -> str:
        # Showing a fit must not start a test and a band.
        ready = "The models are fitted. Call summary(), test(), band() or diagnostics()."
        return markup.fragment(context.around(self.provenance, Block("Fit", [ready])))


def _rows_frame(nuisances: Nuisances, index: Any) -> "pd.DataFrame":
    """One row for each of the caller's, on `index` or else by position."""
    import pandas as pd

    sample = nuisances.sample
    columns = {
        "dose": sample.dose,
        "outcome": np.where(sample.seen, sample.outcome, np.nan),
        "fold": nuisances.folds,
        "regression": nuisances.regression,
        "ratio": nuisances.ratio,
        "pseudo_outcome": nuisances.pseudo_outcome,
    }
    positions, order = np.unique(sample.rows, return_index=True)
    index = positions if index is None else index
    frame = pd.DataFrame({name: values[order] for name, values in columns.items()}, index=index)
    for name in frame.columns.drop("fold"):
        copies = columns[name].reshape(sample.n_imputations, -1)[:, order]
        frame[name] += (copies - copies[0]).mean(axis=0)  # exact where they agree
    return frame


def state_of(fit: Fit) -> FitState:
    """What is behind a fit, for studies and the conformance checks."""
    return fit._state  # noqa: SLF001 (a public name would be permanent)

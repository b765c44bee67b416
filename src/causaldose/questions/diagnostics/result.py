"""The answer to "can I trust it?"."""

from functools import partial
from typing import TYPE_CHECKING

import attrs

from causaldose.core.answers import Exhibit
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.engine.nuisances import FitRecord
from causaldose.numerics.arrays import spread
from causaldose.numerics.threads import one_thread
from causaldose.options import check_choice
from causaldose.questions.diagnostics import findings, plots, tables
from causaldose.render import context, export, words
from causaldose.render.blocks import Block
from causaldose.render.export import plain
from causaldose.render.result import Result, shown_per

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, kw_only=True)
class Diagnostics(Result):
    """Overlap, balance and the learners' losses, from `Fit.diagnostics`. All heed the weights.

    Attributes
    ----------
    effective_n : float
        Kish's effective sample size, under the density ratio times any sampling weights. It does
        not count clustering.
    ratio : Quantiles
        The ratio as used, after the adjustments: `min`, `p05`, `p25`, `median`,
        `p75`, `p95` and `max`.
    cap : float or None
        Where the ratio was truncated.
    share_truncated : float
        The share of the sample whose ratio was above the cap.
    along_dose : tuple
        For each of up to eight bins of the dose, and each large mass point: `low`, `high`, `n`,
        `effective_n`, `ratio` and `extrapolation`, the share of all people who can hardly get
        those doses.
    balance : tuple
        For each covariate, with categories as indicators: `covariate`, and its correlation with
        the dose `before` and `after` weighting by the ratio.
    learners : tuple
        For both learners and each member of a stack: `role`, `learner`, `loss`, `weight` (None
        for the learner itself) and `in_sample`.
    outcome_variance : float
        The loss of a constant prediction, for comparison.
    dose_by_outcome : tuple
        The dose's distribution in each group of the outcome.
    exhibits : tuple
        The tables that the outcome adds, each with a `name`.
    pvalue_error : float
        The Monte Carlo standard error of the test's p-value.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> fit.diagnostics().effective_n > 300
    True
    """

    effective_n: float
    ratio: findings.Quantiles = attrs.field(repr=False)
    cap: float | None
    share_truncated: float
    along_dose: tuple[findings.DoseBin, ...] = attrs.field(repr=False)
    balance: tuple[findings.CovariateBalance, ...] = attrs.field(repr=False)
    learners: tuple[findings.LearnerLoss, ...] = attrs.field(repr=False)
    outcome_variance: float = attrs.field(repr=False)
    dose_by_outcome: tuple[findings.OutcomeGroup, ...] = attrs.field(repr=False)
    pvalue_error: float
    exhibits: tuple[Exhibit, ...] = attrs.field(default=(), repr=False)
    provenance: Provenance = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None, *, kind: str = "overlap") -> "Axes":
        """Draw on `ax` or a new figure.

        Parameters
        ----------
        kind
            "overlap" for the ratio and the effective sample size along the dose, "balance" for
            the covariates' correlations with the dose, or "dose" for violins of the dose by
            outcome group. An outcome may add kinds of its own. A time to event adds
            "risk-over-time", which comes from the hazard model alone and has no band.
        """
        own = {x.name: x for x in self.exhibits if x.y_label}
        usual = {"overlap": plots.overlap, "balance": plots.balance, "dose": plots.dose_by_outcome}
        check_choice("kind", kind, [*usual, *own])
        if kind in own:
            return plots.plot_exhibit(own[kind], self.provenance.data, ax)
        return usual[kind](self, ax)

    def to_frame(self, *, kind: str = "overlap", per: float | None = None) -> "pd.DataFrame":
        """One table.

        Parameters
        ----------
        kind
            "overlap" for `along_dose`, "balance", "learners", or the name of an exhibit, such as
            "follow-up" for a time to event.
        per
            As for any result. No diagnostic is rescaled by it.
        """
        own, data = {x.name: x for x in self.exhibits}, shown_per(self, per).provenance.data
        check_choice("kind", kind, ("overlap", "balance", "learners", *own))
        if kind in own:
            return export.to_frame(export.from_columns(own[kind].columns), data)
        if kind == "balance":
            return export.to_frame(plain(self.balance), data, ["covariate", "before", "after"])
        if kind == "learners":
            return export.to_frame(plain(self.learners), data)
        rows = plain(self.along_dose)
        for row in rows:
            row.update({f"ratio_{name}": value for name, value in row.pop("ratio").items()})
            if data.dose_levels:
                row.update({f"{end}_label": words.dose(data, row[end]) for end in ("low", "high")})
        return export.to_frame(rows, data)

    def _scales(self) -> bool:
        return False

    def _blocks(self) -> list[Block]:
        parts = tables.of_overlap, tables.of_balance, tables.of_learners, tables.of_resampling
        return context.around(
            self.provenance,
            *map(tables.exhibit_block, self.exhibits),
            *(part(self) for part in parts),
        )


def diagnostics_of(
    fitted: FitRecord, plan: Plan, provenance: Provenance, pvalue_error: float
) -> Diagnostics:
    """Describe a fit, with the Monte Carlo error of one of its tests."""
    with one_thread():
        record = fitted.described()
        nuisances = record.nuisances
        sample, weights = nuisances.sample, nuisances.sample.weights
        cap = nuisances.details.get("cap")
        truncated = 0.0 if cap is None else weights[record.raw_ratio > cap].sum()
        return Diagnostics(
            effective_n=findings.effective_size(weights * nuisances.ratio),
            ratio=findings.Quantiles.of(nuisances.ratio, weights),
            cap=cap,
            share_truncated=float(truncated / weights.sum()),
            along_dose=tuple(findings.along_dose(record)),
            balance=findings.balance(nuisances, record.dose_change),
            learners=tuple(findings.losses(record, plan)),
            outcome_variance=float(spread(sample.outcome, weights)) ** 2,
            dose_by_outcome=tuple(findings.by_outcome(record.given)),
            pvalue_error=pvalue_error,
            exhibits=fitted.exhibits,
            provenance=provenance,
        )


def page_blocks(found: Diagnostics) -> list[Block]:
    """The diagnostics that are the same for every test, with their plots."""
    data, blocks = found.provenance.data, []
    for exhibit in found.exhibits:
        draw = partial(plots.plot_exhibit, exhibit, data) if exhibit.y_label else None
        blocks.append(attrs.evolve(tables.exhibit_block(exhibit), draw=draw))
    if data.needs_overlap:
        blocks.append(attrs.evolve(tables.of_overlap(found), draw=partial(plots.overlap, found)))
    if found.balance:
        blocks.append(attrs.evolve(tables.of_balance(found), draw=partial(plots.balance, found)))
    doses = attrs.evolve(tables.DOSE_BY_OUTCOME, draw=partial(plots.dose_by_outcome, found))
    return [*blocks, doses, tables.of_learners(found)]

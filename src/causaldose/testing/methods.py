"""What the checks of tests and of bands share."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.api.fit import Fit
from causaldose.errors import OptionError
from causaldose.numerics.arrays import Floats, mean
from causaldose.plugin import Component, Functions, Inquiry, Nuisances, Scores, resolve
from causaldose.questions.choices import options_used
from causaldose.render.result import Result
from causaldose.testing import common, samples
from causaldose.testing.common import Check, Fault, require
from causaldose.testing.samples import draw_nuisances, nuisances_for

# Runs a method on an inquiry, and gives its answer's numbers.
Answer = Callable[[Component[Any], Inquiry], Sequence[Any]]

# Wald's sequential test: a sound method fails once in 10,000, and a faulty one passes once in 100.
_CONVICT, _ACQUIT = np.log(10_000), -np.log(100)
_MAX_SAMPLES = 400

USE_WEIGHTS = "Take every mean with sample.weights, or refuse them with an OptionError."
USE_CLUSTERS = "Use inquiry.resample or by_unit, or refuse clusters with an OptionError."


def inquire(nuisances: Nuisances, seed: int = 0) -> Inquiry:
    """An inquiry with quick options."""
    return Inquiry(
        nuisances=nuisances,
        function_class=resolve("function-class", "causaldose:sobolev(kappa=1000)"),
        estimator=resolve("estimator", "causaldose:one-step"),
        bootstrap=resolve("bootstrap", "causaldose:gaussian"),
        n_resamples=399,
        seed=seed,
    )


def flat(dose: Floats) -> Floats:
    """A flat curve, so high that no outcome is negative."""
    return np.full(np.shape(dose), 20.0)


def curved(dose: Floats) -> Floats:
    """A rising, convex curve."""
    return np.asarray(20 + 3 * dose + dose**2)


def require_rare(
    happens: Callable[[int], bool], sound: float, faulty: float, event: str, remedy: str
) -> None:
    """Fail if `happens(seed)` at a rate nearer `faulty` than `sound`. Stop once that is clear."""
    evidence, count = 0.0, 0
    for seed in range(_MAX_SAMPLES):
        happened = happens(seed)
        count += int(happened)
        evidence += np.log(faulty / sound if happened else (1 - faulty) / (1 - sound))
        if evidence <= _ACQUIT:
            return
        require(evidence < _CONVICT, f"In {count} of {seed + 1} samples {event}.", remedy)


def require_declared(method: Component[Any], option: str, matters: bool) -> None:
    """Fail unless `uses` holds the option exactly if it `matters`."""
    if option in options_used(method):
        require(matters, f"It declares {option!r}, and ignores it.", "Take it out of uses.")
    elif matters:
        raise Fault(f"Its answer depends on {option!r}, which it does not declare. Add it to uses.")


def answer_checks(answer: Answer) -> tuple[Check, ...]:
    """The checks that ask only whether an answer changes."""

    def inquiry(seed: int = 0) -> Inquiry:
        return inquire(draw_nuisances(flat, seed))

    def honors_the_seed(method: Component[Any]) -> None:
        """The same inquiry gives the same answer."""
        common.require_repeatable(
            lambda rng: answer(method, attrs.evolve(inquiry(), seed=int(rng.integers(2**31))))
        )

    def leaves_its_input_alone(method: Component[Any]) -> None:
        """One fit serves many tests and bands, so none changes a nuisance."""
        asked = inquiry()
        with common.unchanged(*common.all_arrays(asked.nuisances)):
            answer(method, asked)

    def declares_its_need_of_the_ratio_grid(method: Component[Any]) -> None:
        """Unless it has `needs = {RATIO_GRID}`, it works where `nuisances.ratio_grid` is None."""
        with common.given_no_ratio_grid(method):
            answer(method, inquire(attrs.evolve(inquiry().nuisances, ratio_grid=None)))

    def uses_what_it_declares(method: Component[Any]) -> None:
        """`uses` names exactly the options that change its answer."""
        others: dict[str, Any] = {
            "function_class": resolve("function-class", "causaldose:sobolev(kappa=30000)"),
            "estimator": resolve("estimator", _OtherEstimator()),
            "bootstrap": resolve("bootstrap", "causaldose:mammen"),
            "n_resamples": 1998,  # so many more that a quantile seldom falls on the same draw
        }
        # Two samples, since two p-values may agree by chance.
        usual = [answer(method, inquiry(seed)) for seed in range(2)]
        for name, other in others.items():
            changed = (
                not common.same(before, answer(method, attrs.evolve(inquiry(s), **{name: other})))
                for s, before in enumerate(usual)
            )
            require_declared(method, name, any(changed))

    def ignores_filler_outcomes(method: Component[Any]) -> None:
        """What stands in for a missing outcome does not matter, unless it refuses such rows."""
        sample = inquiry().nuisances.sample
        seen = np.arange(len(sample)) % 4 > 0
        answers = []
        for filler in np.quantile(sample.outcome[seen], [0.1, 0.9]):
            outcome = np.where(seen, sample.outcome, filler)
            gappy = nuisances_for(attrs.evolve(sample, outcome=outcome, observed=seen))
            with common.unless_refused():
                answers.append(answer(method, inquire(gappy)))
        require(
            all(np.allclose(*pair) for pair in zip(*answers, strict=True)),
            "Its answer depends on the outcomes of rows that have none.",
            "Read sample.outcome only where sample.observed, or refuse with an OptionError.",
        )

    return (
        honors_the_seed,
        leaves_its_input_alone,
        declares_its_need_of_the_ratio_grid,
        uses_what_it_declares,
        ignores_filler_outcomes,
    )


def analysis_checks(ask: Callable[[Component[Any], Fit], Result]) -> tuple[Check, ...]:
    """The checks that ask a real fit for the method's result."""

    def runs_in_an_analysis(method: Component[Any]) -> None:
        """It gives a result that can be shown, on a real fit."""
        try:
            ask(method, common.quick_fit(samples.surveyed())).summary()
        except OptionError:  # it may refuse weights and clusters
            ask(method, common.quick_fit(samples.confounded())).summary()

    def runs_under_every_design(method: Component[Any]) -> None:
        """It works with clusters, strata, imputations and fixed effects, or refuses them."""
        designs = samples.designs(samples.confounded())
        common.under_designs(lambda sample: ask(method, common.quick_fit(sample)), designs)

    return runs_in_an_analysis, runs_under_every_design


@attrs.frozen
class _OtherEstimator:
    """Differs from the one-step estimator in both its estimate and its influence values."""

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        terms = nuisances.pseudo_outcome[:, None] * functions.basis
        estimate = mean(terms, nuisances.sample.weights)
        return Scores(estimate=0.9 * estimate, influence=1.2 * nuisances.influence(functions.basis))

"""The fitted nuisances, and the questions that can be put to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
from numpy.typing import ArrayLike

from causaldose.api.recipes import RECIPES, given
from causaldose.api.results import Band, EffectSize, Provenance, TestResult
from causaldose.core.component import Component, check_pairing
from causaldose.core.errors import recorded_warnings
from causaldose.core.limits import MAX_RESAMPLES
from causaldose.core.options import check_choice, check_count, check_number
from causaldose.core.parallel import one_thread
from causaldose.core.registry import resolve
from causaldose.core.sample import DataRecord
from causaldose.core.seeds import Seed, as_seed
from causaldose.inference.band.engine import Roughness, run_band
from causaldose.inference.band.targets import Target, TargetName
from causaldose.inference.crossfit import Fitting, Plan
from causaldose.inference.effect import run_effect
from causaldose.inference.nulltest import Null, run_test
from causaldose.inference.scoring import Method


@attrs.frozen(eq=False, kw_only=True)
class Fit:
    """Cross-fitted nuisances, ready for tests and bands. `causaldose.fit` makes one.

    Attributes
    ----------
    data
        Which columns and rows were used.
    seed
        The seed that reproduces the fit, and from which tests and bands derive theirs.
    recipe
        The recipe that supplies defaults.
    warnings
        What the fit warned of.
    """

    data: DataRecord
    seed: int
    recipe: str
    warnings: tuple[str, ...]
    _plan: Plan = attrs.field(repr=False)
    _fitting: Fitting = attrs.field(repr=False)

    @property
    def n(self) -> int:
        """The number of rows analyzed."""
        return self.data.n

    def test(
        self,
        *,
        null: Null = "flat",
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> TestResult:
        """Test whether the curve is flat, straight, or of a given shape.

        Parameters
        ----------
        null
            "flat", "linear", or a function from an array of doses to the null curve. Only the
            curve's shape is tested, not its height.
        function_class, estimator, bootstrap
            A name, a name with arguments, or an object. The default recipe has "adaptive",
            "one-step" and "gaussian".
        n_resamples
            Bootstrap draws; by default 9,999.
        rng
            A seed or a numpy Generator; by default the fit's seed.
        """
        with _computing() as issued:
            method = self._method(function_class, estimator, bootstrap, n_resamples, rng)
            decision = run_test(self._fitting.nuisances, null, method)
        return TestResult(
            **attrs.asdict(decision, recurse=False),
            null=null if isinstance(null, str) else "given",
            provenance=self._provenance(method, issued),
        )

    def band(
        self,
        *,
        level: float = 0.95,
        at: ArrayLike | None = None,
        target: TargetName = "centered",
        reference: float | None = None,
        roughness: Roughness | None = None,
        function_class: object = None,
        estimator: object = None,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> Band:
        """A simultaneous confidence band: the envelope of the smooth curves that pass the test.

        Parameters
        ----------
        level
            The chance that the band holds the whole curve, if it is no rougher than `roughness`.
        at
            Doses within the observed range. By default 100 evenly spaced ones, or the observed
            ones where there are at most 12.
        target
            "centered" for the curve less its mean over the observed doses; "curve" for the mean
            outcome itself; "contrast" for the difference from the dose `reference`; or "slope".
        reference
            The dose that a contrast compares with.
        roughness
            The bound on the integral of the squared second derivative, with the dose scaled to
            [0, 1]: a number, "auto" (default) for an upper estimate, or "plug-in" for the paper's
            band, which can badly undercover.
        function_class, estimator, bootstrap, n_resamples, rng
            As for `test`.

        Raises
        ------
        EmptyBandError
            If the data reject every curve within the roughness bound.
        """
        nuisances = self._fitting.nuisances
        level = check_number("level", level, 0, 1, open_=True)
        wanted = Target.checked(target, at, reference, nuisances.sample.dose)
        bound = given(roughness, RECIPES[self.recipe].roughness)
        if isinstance(bound, str):
            check_choice("roughness, if not a number,", bound, ("auto", "plug-in"))
        else:
            bound = check_number("roughness", bound, 0)
        with _computing() as issued:
            method = self._method(function_class, estimator, bootstrap, n_resamples, rng)
            envelope = run_band(nuisances, wanted, level, bound, method)
        return Band(
            **attrs.asdict(envelope, recurse=False),
            target=target,
            reference=wanted.reference,
            roughness_rule=bound if isinstance(bound, str) else "given",
            provenance=self._provenance(method, issued),
        )

    def effect_size(
        self,
        *,
        level: float = 0.95,
        bootstrap: object = None,
        n_resamples: int | None = None,
        rng: Seed = None,
    ) -> EffectSize:
        """The standard deviation of the curve over the doses, in the outcome's units.

        Its interval stays valid where the curve is flat. The options are as for `band`.
        """
        level = check_number("level", level, 0, 1, open_=True)
        with _computing() as issued:
            method = self._method(None, None, bootstrap, n_resamples, rng)
            found = run_effect(
                self._fitting.nuisances, level, method.bootstrap, method.n_resamples, method.seed
            )
        return EffectSize(**attrs.asdict(found), provenance=self._provenance(method, issued))

    def _method(
        self,
        function_class: object,
        estimator: object,
        bootstrap: object,
        n_resamples: int | None,
        rng: Seed,
    ) -> Method:
        recipe = RECIPES[self.recipe]
        method = Method(
            function_class=resolve("function-class", given(function_class, recipe.function_class)),
            estimator=resolve("estimator", given(estimator, recipe.estimator)),
            bootstrap=resolve("bootstrap", given(bootstrap, recipe.bootstrap)),
            n_resamples=check_count(
                "n_resamples", given(n_resamples, recipe.n_resamples), 1, MAX_RESAMPLES
            ),
            seed=self.seed if rng is None else as_seed(rng),
        )
        check_pairing([*self._plan.components, *method.components])
        return method

    def _provenance(self, method: Method, issued: list[str]) -> Provenance:
        components: list[Component[Any]] = [*self._plan.components, *method.components]
        return Provenance(
            data=self.data,
            settings={
                "recipe": self.recipe,
                **{c.kind.replace("-", "_"): c.label for c in components},
                "repeats": self._plan.repeats,
                "grid": self._plan.grid,
                "max_ratio": self._plan.max_ratio,
                "n_resamples": method.n_resamples,
                "seed": self.seed,
                "resampling_seed": method.seed,
            },
            distributions={
                part.distribution: part.version
                for component in components
                for part in component.with_parts()
                if part.distribution
            },
            warnings=(*self.warnings, *issued),
        )


@contextmanager
def _computing() -> Iterator[list[str]]:
    with recorded_warnings() as issued, one_thread():
        yield issued

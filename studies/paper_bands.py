"""The paper's figure of median bands, under each setting in which its authors' script differs.

    python studies/paper_bands.py [REPLICATES]

It writes docs/results/paper-bands.csv and docs/images/paper-bands.png. The first row is the
package's band. The others come from section 4.4's formulas, written out here with the settings.

The authors' R script (awhudson/np-drf, commit f934870) differs from their text. The recipe follows
the script in adding an unpenalized line to the basis, without which it cannot represent setting 2,
and in taking the band's critical value from the frozen Psi. Elsewhere it follows the text.

The script's penalty is (pi d)^4 and not (2 pi d)^4, so its kappa is a sixteenth. It picks the
bandwidth by the one-standard-error rule, adds 10 to nu, doubles the band's kappa, and
cross-validates lambda only up to a bound set by the scores. The coverage comes from the added 10,
which is 160 in our units, above the curve's own 64.

We compare with the paper's words, since our copy lacks its figure. An empty band counts as a miss.
"""

import sys
import warnings
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import causaldose as cd
from causaldose.plugin import Envelope, SobolevBasis, Spectrum, resolve

SEED = 3102
DOCS = Path(__file__).parents[1] / "docs"
SIZES, FOLDS = (100, 500), 10
AXIS = np.linspace(-0.95, 0.95, 39)
SCENARIO = resolve("scenario", "setting-2").value
TRUTH = SCENARIO.curve(AXIS) - 1 / 6  # the curve's mean over the doses, which are uniform
ORACLE_KAPPA = 311.0  # the curve's roughness, 64, over its variance
MIXES = np.geomspace(1e-14, 1e14, 2000)[:, None]


def within_one_error(candidates, losses):
    """The largest candidate whose mean loss over the folds is within an error of the least."""
    means = losses.mean(axis=0)
    error = losses[:, means.argmin()].std(ddof=1) / np.sqrt(len(losses))
    return candidates[means <= means.min() + error].max()


def wide_bandwidth(dose, rng):
    """The marginal density's bandwidth, by the one-standard-error rule."""
    fold, candidates = rng.permutation(len(dose)) % FOLDS, dose.std() * np.geomspace(0.01, 25, 100)
    losses = []
    for k in range(FOLDS):
        gaps = np.subtract.outer(dose[fold == k], dose[fold != k])
        density = norm.pdf(gaps, scale=candidates[:, None, None]).mean(axis=2)
        losses.append(-np.log(density + 1e-100).mean(axis=1))
    return float(within_one_error(candidates, np.array(losses)))


@attrs.frozen(kw_only=True)
class Frozen:
    """The paper's band for the centered curve. The defaults are those of its text."""

    uses = frozenset({"estimator", "bootstrap", "n_resamples"})
    targets = frozenset({"centered"})

    unit: float = 1  # of roughness: 16 for the penalty (pi d)^4
    extra: float = 0  # added to nu, in that unit
    kappa_factor: float = 1
    short_range: bool = False  # whether cross-validation tries only the script's penalties
    kappa: float | None = None  # in place of the estimate

    def smoothing(self, basis, penalty, response, rng):
        """The cross-validated weight of the penalty."""
        n, candidates = len(basis), np.geomspace(1e-10, 1, 100)
        if self.short_range:
            most = 2 * np.max(np.sqrt(penalty) * (response @ basis) / n)
            candidates = np.geomspace(1e-8 * most, most, 100) / n
        fold, losses = rng.permutation(n) % FOLDS, []
        for k in range(FOLDS):
            train, ridges = basis[fold != k], n * candidates[:, None, None] * np.diag(penalty)
            fits = np.linalg.solve(train.T @ train + ridges, train.T @ response[fold != k])
            losses.append(np.mean((response[fold == k] - fits @ basis[fold == k].T) ** 2, axis=1))
        return within_one_error(candidates, np.array(losses))

    def band(self, inquiry, target):
        """In uncorrelated functions, the statistic and the roughness are both sums of squares."""
        dose, response = inquiry.nuisances.sample.dose, inquiry.nuisances.pseudo_outcome
        functions = SobolevBasis(20, polynomial=1)
        basis, shown = (functions((x - dose.min()) / np.ptp(dose)) for x in (dose, target.doses))
        basis, shown = basis - basis.mean(axis=0), shown - basis.mean(axis=0)
        penalty = functions.penalty / self.unit
        spectrum = Spectrum.of(basis.T @ basis / len(dose), penalty)
        scores, s = inquiry.scores(basis @ spectrum.transform), spectrum.roughness
        z, shown = scores.estimate, shown @ spectrum.transform

        weight = self.smoothing(basis, penalty, response - response.mean(), inquiry.rng)
        fit = z / (1 + weight * s)
        kappa = s @ fit**2 / (fit @ fit) if self.kappa is None else self.kappa / self.unit
        nu = kappa * (fit @ fit) + self.extra
        # Freeze the statistic at the multiplier whose maximizer has the band's kappa.
        squares = (z / (1 + MIXES * s)) ** 2
        kappas = squares @ s / squares.sum(axis=1)
        gains = 1 / (1 + MIXES[np.abs(np.log(kappas / self.kappa_factor / kappa)).argmin()] * s)
        critical = np.quantile(inquiry.resample(scores.influence) ** 2 @ gains, target.level)

        # Each mixture of the two constraints is an ellipsoid around the set. The tightest touches.
        curvature = gains + MIXES * s
        centers = gains * z / curvature
        radius = critical + MIXES * nu - gains @ z**2 + (centers @ (gains * z))[:, None]
        if radius.min() < 0:
            raise cd.EmptyBandError("The data reject every curve.")
        middle, reach = centers @ shown.T, np.sqrt(radius / curvature @ shown.T**2)
        lower, upper = (middle - reach).max(axis=0), (middle + reach).min(axis=0)
        return Envelope(
            estimate=(lower + upper) / 2, lower=lower, upper=upper, roughness=nu * self.unit
        )


SCRIPT = Frozen(unit=16, extra=10, kappa_factor=2, short_range=True)
# Each row's band, and whether it has the script's bandwidth.
ROWS = {
    "the recipe": ("inversion", False),
    "penalty": (Frozen(unit=16), False),
    "bandwidth": (Frozen(), True),
    "range of λ": (Frozen(unit=16, short_range=True), False),
    "twice κ": (Frozen(kappa_factor=2), False),
    "roughness + 10": (Frozen(extra=10), False),
    "penalty and roughness + 10": (Frozen(unit=16, extra=10), False),
    "all": (SCRIPT, True),
    "all, with the oracle κ": (attrs.evolve(SCRIPT, kappa=ORACLE_KAPPA), True),
}


def replicate(n, number):
    """A record for each row of the table, on one sample of setting 2."""
    rng = np.random.default_rng([SEED, n, number])
    sample = SCENARIO.draw(n, rng)
    data = {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}
    learners = {False: "kernel", True: f"kernel(bandwidth={wide_bandwidth(sample.dose, rng)})"}
    fits = {
        is_wide: cd.fit(**data, recipe="paper", exposure_learner=learner, rng=number, n_jobs=1)
        for is_wide, learner in learners.items()
    }
    for name, (method, is_wide) in ROWS.items():
        record = {"setting": name, "n": n, "covered": False}
        try:
            band = fits[is_wide].band(method=method, n_resamples=999)
        except cd.EmptyBandError:
            yield record
            continue
        truth = SCENARIO.curve(band.dose) - SCENARIO.curve(sample.dose).mean()
        yield record | {
            "covered": bool(np.all((band.lower <= truth) & (truth <= band.upper))),
            "roughness": band.roughness,
            "limits": np.array([np.interp(AXIS, band.dose, x) for x in (band.lower, band.upper)]),
        }


def median_band(records):
    """The median lower and upper limits, shape (2, m)."""
    return np.median(np.stack(records["limits"].dropna().tolist()), axis=0)


def measures(records):
    """`bend` is the share of the curve's departure from a line that the band's middle shows."""
    lower, upper = median_band(records)
    bent, coverage = TRUTH - np.polyval(np.polyfit(AXIS, TRUTH, 1), AXIS), records["covered"].mean()
    found = {
        "replicates": len(records),
        "empty": records["limits"].isna().mean(),
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / len(records)),
        "roughness": records["roughness"].median(),
        "width": np.mean(upper - lower),
        "bend": bent @ (lower + upper) / 2 / (bent @ bent),
    }
    return pd.Series(found)


def draw(records):
    """A panel for the recipe, and for the script with either kappa."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    titles = {
        "the recipe": 'recipe="paper"',
        "all": "The script's settings",
        "all, with the oracle κ": "The same, with the oracle κ",
    }
    for ax, (name, title) in zip(figure.subplots(1, 3, sharey=True), titles.items(), strict=True):
        ax.plot(AXIS, TRUTH, color="black", label="True curve")
        for n, color, style in zip(SIZES, ("#E69F00", "#0072B2"), ("--", "-"), strict=True):
            limits = median_band(records[(records["setting"] == name) & (records["n"] == n)])
            ax.plot(AXIS, limits.T, style, color=color)[0].set_label(f"n = {n}")
        ax.set(title=title, xlabel="Dose")
    figure.axes[0].set_ylabel("Centered curve")
    figure.axes[0].legend(frameon=False)
    figure.savefig(DOCS / "images" / "paper-bands.png", dpi=110)


def main(replicates):
    """Run the study, and write its table and picture."""
    warnings.simplefilter("ignore", cd.CausalDoseWarning)
    records = pd.DataFrame(x for n in SIZES for k in range(replicates) for x in replicate(n, k))
    table = records.groupby(["setting", "n"], sort=False).apply(measures, include_groups=False)
    table.to_csv(DOCS / "results" / "paper-bands.csv", float_format="%.4g")
    draw(records)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)

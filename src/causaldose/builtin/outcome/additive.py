"""`glm` and `spline`: self-tuning ridge regressions on products of one-variable functions."""

import attrs
import numpy as np

from causaldose.builtin.outcome.atoms import Atoms
from causaldose.builtin.outcome.constant import Constant
from causaldose.builtin.outcome.ridge import fit_ridge, inverse_link
from causaldose.plugin import Floats, Ints, OutcomeModel, Sample, chunks, options

_MAX_SCREENED = 60  # variables that are tried for bends and products
_MAX_PAIRS = 10
_SCREENING_ROWS = 20_000

Term = list[tuple[int, int]]  # columns that share a penalty, each the product of two atoms


@attrs.frozen(kw_only=True)
class Glm:
    """A linear (logistic, for a binary outcome) model with a light, self-tuning ridge penalty."""

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Fit main effects only."""
        if np.ptp(sample.outcome) == 0:
            return Constant(float(sample.outcome[0]))
        variables = np.column_stack([sample.dose, sample.covariates])
        atoms = Atoms.of(variables, np.arange(0), 1)
        return _fit(atoms, _linear_terms(atoms), variables, sample)


@attrs.frozen(kw_only=True)
class Spline:
    """Additive splines, dose x covariate terms and screened pairs, each with its own smoothing.

    Parameters
    ----------
    n_bends
        Nonlinear functions a variable; by default from 5 to 12, growing with the rows.
    interactions
        Whether to include products of variables.
    """

    n_bends: int | None = attrs.field(default=None, validator=options.count(2, 50, also=[None]))
    interactions: bool = attrs.field(default=True, validator=attrs.validators.instance_of(bool))

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Fit the additive part, then add the pairs that its residuals call for."""
        if np.ptp(sample.outcome) == 0:
            return Constant(float(sample.outcome[0]))
        variables = np.column_stack([sample.dose, sample.covariates])
        few = slice(None, None, 1 + len(sample) // _SCREENING_ROWS)
        ranked = _by_relevance(variables[few], sample.outcome[few])
        low, high = variables.min(axis=0), variables.max(axis=0)
        many_valued = ((variables[few] > low) & (variables[few] < high)).any(axis=0)
        n_bends = self.n_bends or int(np.clip(round(1.3 * len(sample) ** 0.25), 5, 12))
        atoms = Atoms.of(variables, np.sort(ranked[many_valued[ranked]][:_MAX_SCREENED]), n_bends)
        affordable = int(np.clip(len(sample) / 50, 8, 30))
        if len(atoms.bent) > affordable:
            linear = _fit(atoms.bending(np.arange(0)), _linear_terms(atoms), variables, sample)
            atoms = _screen_bends(atoms, variables[few], _residual(linear, sample, few), affordable)
        terms = _linear_terms(atoms) + [[(0, atom) for atom in bends] for bends in atoms.bends]
        crossed = np.sort(ranked[(high > low)[ranked]][:_MAX_SCREENED])
        if not self.interactions or len(crossed) < 2:
            return _fit(atoms, terms, variables, sample)
        if high[0] > low[0]:
            terms.append([(atoms.tamed[0], atom) for atom in atoms.tamed[crossed[1:]]])
        model = _fit(atoms, terms, variables, sample)
        pairs = _screen_pairs(atoms, crossed, variables[few], _residual(model, sample, few))
        return _fit(atoms, terms + pairs, variables, sample) if pairs else model


@attrs.frozen(eq=False)
class _Model:
    """Column j of the design is atom `left[j]` times atom `right[j]`. Variable 0 is the dose."""

    atoms: Atoms
    left: Ints
    right: Ints
    coefficients: Floats
    family: str

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        variables = np.column_stack([dose, covariates])
        parts = [
            self.coefficients @ self._columns(self.atoms(variables[rows]))
            for rows in chunks(len(dose), 8 * len(self.left))
        ]
        return inverse_link(np.concatenate(parts), self.family)

    def predict_grid(self, doses: Floats, covariates: Floats) -> Floats:
        # Every column is a function of the dose times a function of the covariates.
        is_dose = self.atoms.owners == 0
        along = self.atoms(np.column_stack([doses, np.zeros((len(doses), covariates.shape[1]))]))
        along[~is_dose] = 1
        profile = self.coefficients[:, None] * self._columns(along)
        parts = []
        for rows in chunks(len(covariates), 8 * len(self.left)):
            across = self.atoms(
                np.column_stack([np.zeros(rows.stop - rows.start), covariates[rows]])
            )
            across[is_dose] = 1
            parts.append(self._columns(across).T @ profile)
        return inverse_link(np.concatenate(parts), self.family)

    def _columns(self, values: Floats) -> Floats:
        return _products(values, self.left, self.right)


def _products(values: Floats, left: Ints, right: Ints) -> Floats:
    columns, crossed = values[right], np.flatnonzero(left)
    columns[crossed] *= values[left[crossed]]
    return columns


def _fit(atoms: Atoms, terms: list[Term], variables: Floats, sample: Sample) -> _Model:
    left, right = np.array([column for term in terms for column in term]).T
    groups = np.repeat(np.arange(len(terms)), [len(term) for term in terms])
    coefficients = fit_ridge(
        lambda rows: _products(atoms(variables[rows]), left, right).T, groups, sample
    )
    return _Model(atoms, left, right, coefficients, sample.family)


def _linear_terms(atoms: Atoms) -> list[Term]:
    """The intercept with the dose, unpenalized, then the covariates."""
    dose, *covariates = atoms.linear
    return [[(0, 0), (0, dose)], [(0, atom) for atom in covariates]]


def _by_relevance(variables: Floats, outcome: Floats) -> Ints:
    """The dose, then the covariates by their linear and quadratic correlation with the outcome."""
    if variables.shape[1] <= _MAX_SCREENED:
        return np.arange(variables.shape[1])
    centered = variables - variables.mean(axis=0)
    squares = centered**2 - centered.var(axis=0)
    response = outcome - outcome.mean()
    strength = sum((response @ x) ** 2 / ((x**2).sum(axis=0) + 1e-300) for x in (centered, squares))
    return np.concatenate([[0], 1 + np.argsort(-np.asarray(strength)[1:], kind="stable")])


def _residual(model: _Model, sample: Sample, rows: slice) -> Floats:
    fitted = model.predict(sample.dose[rows], sample.covariates[rows])
    return sample.weights[rows] * (sample.outcome[rows] - fitted)


def _screen_bends(atoms: Atoms, variables: Floats, residual: Floats, count: int) -> Atoms:
    """Keep the bends of the dose, and of the covariates whose bends best explain the residual."""
    strength = ((atoms(variables) @ residual)[atoms.bends] ** 2).sum(axis=1)
    strength[atoms.bent == 0] = np.inf
    return atoms.bending(np.sort(np.argsort(-strength, kind="stable")[:count]))


def _screen_pairs(atoms: Atoms, crossed: Ints, variables: Floats, residual: Floats) -> list[Term]:
    """Terms for each pair of variables whose products explain more than chance would."""
    bends = atoms.bends[np.isin(atoms.bent, crossed)]
    tried = np.concatenate([atoms.tamed[crossed], bends[:, 0]])
    values, owners = atoms(variables)[tried], atoms.owners
    values -= values.mean(axis=1, keepdims=True)
    squares = values**2
    # Half robust and half pooled: the robust variance alone hides a strong interaction.
    variance = (squares * (residual**2 + np.mean(residual**2)) / 2) @ squares.T
    strength = ((values * residual) @ values.T) ** 2 / (variance + 1e-12 * variance.max() + 1e-300)
    first, second = np.nonzero(owners[tried][:, None] < owners[tried])
    strength = strength[first, second]
    passing = np.flatnonzero(strength > 2 * np.log(len(strength) + 10))
    best: dict[tuple[int, int], tuple[int, int]] = {}
    for index in passing[np.argsort(-strength[passing], kind="stable")]:
        a, b = tried[first[index]], tried[second[index]]
        best.setdefault((owners[a], owners[b]), (a, b))

    def smooth(variable: int) -> list[int]:
        return [atoms.tamed[variable], *atoms.bends[atoms.bent == variable, :3].ravel()]

    terms: list[Term] = []
    for (one, other), strongest in list(best.items())[:_MAX_PAIRS]:
        terms += [[strongest], [(a, b) for a in smooth(one) for b in smooth(other)]]
    return terms

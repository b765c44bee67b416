"""Functions of one variable each, whose products make up the `glm` and `spline` designs."""

import attrs
import numpy as np

from causaldose.plugin import Floats, Ints

_SUMMARY_ROWS = 4_000


@attrs.frozen(eq=False)
class Atoms:
    """In order: the constant; each variable, standardized; each tamed; then the bends.

    Taming compresses long tails, so that an outlier cannot dominate a product. A variable's bends
    are the principal components of a linear spline, less its linear part. They keep their natural
    sizes, so that a ridge penalty on them is a penalty on roughness.
    """

    means: Floats
    scales: Floats
    reach: Floats
    middles: Floats
    widths: Floats
    limits: Floats
    bent: Ints
    knots: Floats
    loadings: Floats

    @classmethod
    def of(cls, variables: Floats, bent: Ints, n_bends: int) -> "Atoms":
        """Learn the scales from `variables`, shape (n, p), and bend those at `bent`."""
        scales = variables.std(axis=0)
        scales[np.ptp(variables, axis=0) == 0] = np.inf  # a constant becomes zero
        ordered = np.sort(variables[:: 1 + len(variables) // _SUMMARY_ROWS], axis=0)

        def quantiles(values: Floats, levels: Floats) -> Floats:
            return np.asarray(values[np.round(levels * (len(values) - 1)).astype(int)])

        low, middles, high = quantiles(ordered, np.array([0.1, 0.5, 0.9]))
        widths = np.maximum(high - low, scales)
        tamed = np.arcsinh((ordered - middles) / widths)
        knots = quantiles(tamed[:, bent], np.linspace(0.03, 0.97, n_bends + 3)).T
        hinges = _hinges(tamed[:, bent], knots)
        gram = hinges.transpose(0, 2, 1) @ hinges / len(ordered)
        linear = np.linalg.solve(gram[:, :2, :2] + 1e-12 * np.eye(2), gram[:, :2, 2:])
        values, vectors = np.linalg.eigh(gram[:, 2:, 2:] - gram[:, 2:, :2] @ linear)
        largest = values[:, -1, None, None]
        top = vectors[:, :, : -n_bends - 1 : -1] * (values[:, None, : -n_bends - 1 : -1] > 1e-9)
        top /= np.sqrt(np.maximum(largest, 1e-9))
        loadings = np.concatenate([-linear @ top, top], axis=1)
        means = variables.mean(axis=0)
        # Lines extend one range beyond the data, no further: a held-out outlier must stay tame.
        least, greatest = variables.min(axis=0), variables.max(axis=0)
        reach = np.array([2 * least - greatest, 2 * greatest - least])
        return cls(means, scales, reach, middles, widths, tamed[[0, -1]], bent, knots, loadings)

    def bending(self, kept: Ints) -> "Atoms":
        """The same atoms, with bends only for the variables at these places in `bent`."""
        return attrs.evolve(
            self, bent=self.bent[kept], knots=self.knots[kept], loadings=self.loadings[kept]
        )

    @property
    def owners(self) -> Ints:
        """The variable of each atom; -1 for the constant."""
        each = np.arange(len(self.means))
        return np.concatenate([[-1], each, each, np.repeat(self.bent, self.loadings.shape[2])])

    @property
    def linear(self) -> Ints:
        """The standardized atom of each variable."""
        return 1 + np.arange(len(self.means))

    @property
    def tamed(self) -> Ints:
        """The tamed atom of each variable."""
        return self.linear + len(self.means)

    @property
    def bends(self) -> Ints:
        """The atoms of each bent variable, smoothest first, shape (len(bent), n_bends)."""
        count, _, each = self.loadings.shape
        return 1 + 2 * len(self.means) + np.arange(count * each).reshape(count, each)

    def __call__(self, variables: Floats) -> Floats:
        """Every atom at each row, shape (A, m)."""
        tamed = np.clip(np.arcsinh((variables - self.middles) / self.widths), *self.limits)
        bends = self.loadings.transpose(0, 2, 1) @ _hinges(tamed[:, self.bent], self.knots).mT
        return np.concatenate(
            [
                np.ones((1, len(variables))),
                ((np.clip(variables, *self.reach) - self.means) / self.scales).T,
                2.8 * tamed.T,  # about unit variance for a normal variable
                bends.reshape(-1, len(variables)),
            ]
        )


def _hinges(tamed: Floats, knots: Floats) -> Floats:
    """1, t and |t - knot| for each variable, shape (p, m, 2 + knots)."""
    columns = np.empty((len(knots), 2 + knots.shape[1], len(tamed)))
    columns[:, 0], columns[:, 1] = 1, tamed.T
    np.subtract(columns[:, 1:2], knots[:, :, None], out=columns[:, 2:])
    np.abs(columns[:, 2:], out=columns[:, 2:])
    return columns.mT

"""A function class with nothing but a basis and a maximizer."""

import attrs
import numpy as np

from causaldose.plugin import Design, Floats, FunctionSpace, options, spread


@attrs.frozen(kw_only=True)
class Bumps:
    """Bumps and dips of unit variance, which find an effect confined to a few doses."""

    n_bumps: int = attrs.field(default=15, validator=options.count(2, 500))
    width: float = attrs.field(default=0.08, validator=options.number(0, open_=True))

    def prepare(self, design: Design) -> FunctionSpace:
        """Space the bumps evenly over the doses' range, of which `width` is a share."""
        distance = design.unit_dose()[:, None] - np.linspace(0, 1, self.n_bumps)
        bumps = design.residualize(np.exp(-0.5 * (distance / self.width) ** 2))
        size = spread(bumps, design.weights)
        seen = size > 1e-3  # a bump far from every dose says nothing
        return FunctionSpace(basis=bumps[:, seen] / size[seen], maximizer=strongest)


def strongest(score: Floats) -> Floats:
    """The coefficients of the one bump, upright or upside down, with the largest score."""
    best = np.abs(score).argmax()
    coefficients = np.zeros(len(score))
    coefficients[best] = np.sign(score[best])
    return coefficients

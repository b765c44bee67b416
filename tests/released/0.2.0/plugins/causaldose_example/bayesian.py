"""A bootstrap."""

import attrs
import numpy as np

from causaldose.plugin import Floats, chunks


@attrs.frozen
class Bayesian:
    """The Bayesian bootstrap: each draw is a mean with flat Dirichlet weights."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw in blocks, so that the weights never fill memory."""
        n = len(influence)
        draws = np.empty((n_draws, influence.shape[1]))
        for rows in chunks(n_draws, n):
            draws[rows] = rng.dirichlet(np.ones(n), rows.stop - rows.start) @ influence
        return np.asarray(draws * np.sqrt((n + 1) / n))  # their variance is short by this factor

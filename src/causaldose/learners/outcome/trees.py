"""A LightGBM model's sum of trees at every pair of a dose and a row, without forming the pairs."""

import re

import attrs
import numpy as np

from causaldose.plugin import Floats, Ints, chunks


@attrs.frozen(eq=False)
class Trees:
    """All the trees' splits, numbered from 0, and their leaves, numbered on from there.

    A split sends a point to `children[0]` if its feature is at most the threshold, else to
    `children[1]`. Feature 0 is the dose. `levels` lists the splits at each depth.
    """

    features: Ints
    thresholds: Floats
    children: Ints
    levels: list[Ints]
    values: Floats

    @classmethod
    def parse(cls, text: str) -> "Trees":
        """Read a saved model that has numerical splits, constant leaves and no missing values."""

        def field(name: str, kind: type = int) -> np.ndarray:
            return np.fromstring(" ".join(re.findall(f"\n{name}=(.+)", text)), kind, sep=" ")

        n_leaves = field("num_leaves")
        n_splits = n_leaves - 1
        roots = np.cumsum(n_splits) - n_splits
        first_leaves = n_splits.sum() + np.cumsum(n_leaves) - n_leaves
        local = np.array([field("left_child"), field("right_child")])  # leaf j is written as ~j
        tree = np.repeat(np.arange(len(roots)), n_splits)
        children = np.where(local < 0, first_leaves[tree] + ~local, roots[tree] + local)
        levels, level = [], roots[n_splits > 0]
        while len(level):
            levels.append(level)
            level = children[:, level][local[:, level] >= 0]
        thresholds, values = field("threshold", float), field("leaf_value", float)
        return cls(field("split_feature"), thresholds, children, levels, values)

    def on_grid(self, doses: Floats, covariates: Floats) -> Floats:
        """Shape (m, G). A pair is in a leaf if its dose and its row can each reach that leaf."""
        along = self._reach(doses[None], 0) * self.values[:, None]
        surface = np.empty((len(covariates), len(doses)))
        for rows in chunks(len(covariates), 4 * len(self.values)):
            across = self._reach(np.ascontiguousarray(covariates[rows].T), 1)
            surface[rows] = (along.T @ across.astype(float)).T
        return surface

    def _reach(self, known: Floats, first: int) -> np.ndarray:
        """1 where a point can reach a leaf, shape (leaves, m), given features from `first` on."""
        places = self.features - first
        decided = (places >= 0) & (places < len(known))
        below = np.packbits(known[places[decided]] <= self.thresholds[decided, None], axis=1)
        reach = np.full((len(places) + len(self.values), below.shape[1]), 255, dtype=np.uint8)
        reach[self.children[:, decided]] = below, ~below
        for level in self.levels:
            reach[self.children[:, level]] &= reach[level]
        return np.unpackbits(reach[len(places) :], axis=1, count=known.shape[1])

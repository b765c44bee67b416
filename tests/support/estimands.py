"""Estimands with columns of their own, as a plugin would write them."""

import attrs
import numpy as np
import pandas as pd

from causaldose.plugin import Quantities, mean


@attrs.frozen
class Instrumental:
    """The partially linear instrumental-variable estimate."""

    instrument: str = "z"

    declares = frozenset({"in outcome units"})

    @property
    def columns(self):
        return {"instrument": self.instrument}

    def estimate(self, regressions):
        sample = regressions.sample
        columns = sample.outcome, sample.dose, sample.columns["instrument"]
        y, a, z = (x - regressions.regress(x) for x in columns)
        strength = mean(z * a, sample.weights)
        effect = mean(z * y, sample.weights) / strength
        return Quantities(
            estimate=effect,
            influence=z * (y - effect * a) / strength,
            description="the change in the {mean} for one more unit of {dose}",
            units="change in the {mean} per unit",
            assumptions={"Exclusion": "The instrument acts only through {dose}."},
        )


@attrs.frozen
class LeastSquares:
    """Each exposure's coefficient in a linear regression."""

    exposures: list

    @property
    def columns(self):
        return {"exposures": self.exposures}

    def estimate(self, regressions):
        sample = regressions.sample
        table = np.column_stack([sample.dose, sample.covariates, np.ones(len(sample))])
        weighted = table * sample.weights[:, None]
        inverse = np.linalg.pinv(weighted.T @ table / len(sample))
        slopes = inverse @ weighted.T @ sample.outcome / len(sample)
        influence = (table * (sample.outcome - table @ slopes)[:, None]) @ inverse
        places = [0, *(1 + j for j in sample.exposure_columns)]
        names = [sample.dose_name, *sample.covariate_names]
        return Quantities(
            estimate=slopes[places],
            influence=influence[:, places],
            names=[names[j] for j in places],
            description="a slope of the {mean} in one of {dose}",
        )


def confounded(n=600, seed=0):
    """The dose `a` has a slope of 2. `z` is an instrument for it, and `u` is to be left out."""
    rng = np.random.default_rng(seed)
    w, u, z, b, noise, jitter = rng.normal(size=(6, n))
    z = z + w / 2
    a = z + w + u + jitter
    return pd.DataFrame(
        {
            "y": 2 * a + w + 3 * u + noise,
            "a": a,
            "b": b + a,
            "c": np.exp(b / 2),
            "z": z,
            "w": w,
            "u": u,
            "sex": rng.choice(["F", "M"], n),
            "weight": rng.uniform(0.5, 2, n),
            "site": rng.integers(40, size=n),
        }
    )

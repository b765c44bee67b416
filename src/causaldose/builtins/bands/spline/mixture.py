"""Limits for a linear functional of the curve, from many models of the curve at once."""

import attrs
import numpy as np

from causaldose.builtins.bands.spline.scan import Heights, Models, Scan
from causaldose.plugin import Floats

_IGNORED = 1e-4  # the lightest models' total weight: a few percent of a band's tail at one dose
# Distances from the estimate, in root mean squared errors. Between them the tail's normal score is
# taken as linear, which is exact for one model.
_RUNGS = np.array([0, 1, 1.7, 2.2, 2.8, 3.5, 4.5, 6, 9, 15, 30, 1000])


@attrs.frozen(eq=False, kw_only=True)
class Mixture:
    """A normal distribution for each of m functionals under each of M models.

    Attributes
    ----------
    weight
        Each model's chance, shape (M,).
    means, variances
        Shape (M, m).

    References
    ----------
    Turek and Fletcher (2012). Model-averaged Wald confidence intervals. Computational Statistics
    and Data Analysis 56, 2809-2815.
    """

    weight: Floats
    means: Floats
    variances: Floats

    @classmethod
    def of(cls, scan: Scan, models: Models, target: Floats, allowance: Floats | float) -> "Mixture":
        """For functionals given on the spline's P functions and the J jumps, shape (m, P + J).

        Each variance is the noise, plus `allowance` times the worst squared bias.
        """
        spline, found, order = scan.spline, models.found, np.argsort(models.weight)
        kept = order[np.cumsum(models.weight[order]) > _IGNORED]
        smooth, sharp = np.split(target, [len(spline.transform)], axis=1)
        nus, which_nu = np.unique(models.roughness[kept], return_inverse=True)
        heights = Heights(scan, found, nus)

        # Under each nu, the spline and the jumps found. Those add what the spline leaves of them.
        weights, bias = spline.loadings(smooth, nus)
        of_found = sharp[:, found] - weights @ scan.projection[:, found]
        means = weights @ spline.coordinates + np.vecdot(of_found, heights.found[:, None])
        variances = spline.variance(weights) + np.vecdot(of_found @ heights.covariance, of_found)
        variances += nus[:, None] * allowance * np.vecdot(bias, bias)
        means, variances = means[which_nu], np.abs(variances)[which_nu]

        # A model's further jump j adds what the spline and those found leave of it.
        has_more = models.further[kept] < len(scan.size)
        nu, j = which_nu[has_more], models.further[kept][has_more]
        smoothed = spline.shrinkage(nus)[nu] * scan.projection.T[j]
        of_further = sharp.T[j] - smoothed @ (smooth @ spline.transform).T
        for k in range(len(found)):
            of_further -= of_found[nu, :, k] * heights.overlap[nu, k, j][:, None]
        means[has_more] += of_further * heights.further[nu, j][:, None]
        variances[has_more] += of_further**2 * heights.variance[nu, j][:, None]
        return cls(weight=models.weight[kept], means=means, variances=variances)

    def reaches(self, estimate: Floats, criticals: Floats) -> Floats:
        """How far below and above the estimate the limits lie, shape (len(criticals), 2, m).

        Beyond each limit lies the tail that a normal has beyond the critical value. These are the
        model-averaged tail area limits of Turek and Fletcher (2012).
        """
        from scipy.special import ndtr, ndtri

        weight, errors = self.weight / self.weight.sum(), np.sqrt(self.variances) + 1e-150
        unit = np.sqrt(weight @ ((self.means - estimate) ** 2 + self.variances))
        off, step = (self.means - estimate) / errors, unit / errors
        scores = []
        for rung in _RUNGS:
            tails = np.array([weight @ ndtr(side * off - rung * step) for side in (-1, 1)])
            scores.append(-ndtri(tails.clip(1e-300, 1 - 1e-16)))
            if scores[-1].min() > criticals.max():  # every limit has been passed
                break
        rises = np.maximum(np.diff(scores, axis=0), 1e-12)
        climbed = np.clip((criticals[:, None, None, None] - scores[:-1]) / rises, 0, 1)
        return np.asarray(unit * np.einsum("crsm,r->csm", climbed, np.diff(_RUNGS)[: len(rises)]))

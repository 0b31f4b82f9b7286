"""DoubleML's default density estimate, at the one point where it is needed."""

import math

import numpy as np

from crossbag._types import Floats


def density_at_zero(u: Floats, weights: Floats) -> Floats:
    """A weighted Gaussian kernel estimate of the density of ``u`` at 0, in linear time.

    With phi the normal density, and Silverman's rule of thumb for the bandwidth h::

        h = 0.9 * min(sd, interquartile range / 1.349) * n^(-1/5)
        density = sum_i w_i * phi(u_i / h) / h / sum_i w_i
    """
    u = np.ravel(u)
    spread, quartiles = u.std(ddof=1), np.ptp(np.percentile(u, [25, 75])) / 1.349
    width = 0.9 * (min(spread, quartiles) if quartiles > 0 else spread) * len(u) ** -0.2
    heights = np.exp(-0.5 * (u / width) ** 2) / (width * math.sqrt(2 * math.pi))
    return np.array([np.average(heights, weights=np.ravel(weights))])

"""Combines noisy estimates of a later effect, one for each span of days, into one for the horizon.

Most of the noise in a customer's later orders comes from the far end of the horizon, and the far
end is also the last to be known. But an order that was only brought forward is mostly missing from
the next few days. So the prior has two effects, each of which fades with time. A quick one stands
for customers who would have bought within days. A slow one stands for a habit or a stockpile.
Either may be about 0, and most probably both are.

For example, a shop is ten days old and its horizon is 28 days. Days 1 to 3 show -0.2 with a
standard error of 0.04, and nothing is known of the rest. The horizon's effect is then taken as
-0.34. With a standard error of 0.2, it would be -0.09.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from couponry.arrays import Floats

_FADING_DAYS = np.array([3.0, 14.0])  # of the quick effect, and of the slow one
# The prior is a mixture of normal distributions. Each has a probability, and a standard deviation
# for the whole of the quick effect and of the slow one, in later orders per extra order.
_SHARES = np.array([0.45, 0.15, 0.1, 0.2, 0.1])
_DEVIATIONS = np.array([[0.02, 0.02], [0.3, 0.02], [0.02, 0.3], [0.3, 0.3], [0.7, 0.9]])
_OWN = 0.1  # Real effects have other shapes, so each span also has one of this relative size.


class Posterior(NamedTuple):
    mean: float
    error: float
    """How far the mean may be from the truth. It depends on the noise, and not on the estimates."""


def over_the_horizon(ends: Sequence[int], estimates: Floats, noise: Floats) -> Posterior:
    """Return the sum of the effects in all the spans, which end on the days `ends`.

    `estimates` are for the first few spans, and `noise` is their covariance.
    """
    parts = -np.diff(np.exp(-np.array([0, *ends])[:, None] / _FADING_DAYS), axis=0)
    priors = np.array(
        [
            (parts * sds**2) @ parts.T + _OWN**2 * (sds @ sds) * np.eye(len(ends))
            for sds in _DEVIATIONS
        ]
    )
    seen = slice(len(estimates))
    covariances = priors[:, seen, seen] + noise
    solved = np.linalg.inv(covariances) @ estimates
    fits = -(solved @ estimates + np.linalg.slogdet(covariances).logabsdet) / 2
    means = (priors[:, :, seen].sum(axis=1) * solved).sum(axis=1)

    overall = np.tensordot(_SHARES, priors, 1)
    shared = overall[:, seen].sum(axis=0)
    explained = shared @ np.linalg.solve(overall[seen, seen] + noise, shared)
    mean = softmax(np.log(_SHARES) + fits) @ means
    return Posterior(float(mean), float(np.sqrt(max(overall.sum() - explained, 0))))

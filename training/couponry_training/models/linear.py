"""Logistic regression of a customer's level and of each shape of their response.

The log sets the penalty. Coefficients are taken to come from a mixture of small and large sizes,
whose proportions are estimated for each shape, so useless features are shrunk away and the few that
matter are hardly shrunk at all.
"""

import numpy as np
from scipy.special import expit, softmax

from couponry.arrays import Floats
from couponry_training.models.regression import misfit
from couponry_training.models.rows import Rows

_SIZES = np.array([0.002, 0.03, 0.1, 0.3, 1.0]) ** 2  # variances of log-odds per standard deviation
_EXPECTED = np.array([1.0, 0.5, 0.5, 0.3, 0.1])  # coefficients of each size, counted in advance
_MOST_SWEEPS, _ROUNDS = 8, 3
_SETTLED = 0.2  # log-likelihood per column, far below what noise alone moves
_NEGLIGIBLE = 0.002
_BLOCK = 4096


def fit_linear(table: Floats, heads: Floats, known: Floats, rows: Rows) -> Floats:
    """A row for each column of `table` and one for a constant, with a coefficient for each head.

    `heads` has what each head is multiplied by at each row's own offer, the level first. They are
    nearly uncorrelated, so each takes its Newton steps in turn.
    """
    fitted = np.zeros((table.shape[1] + 1, heads.shape[1]))
    variances = np.full(fitted.shape, 0.2**2)
    margins, loss = known, misfit(known, rows)
    for _ in range(_MOST_SWEEPS):
        before = loss
        for head, along in enumerate(heads.T):
            chances = expit(margins)
            errors = (rows.weights * (rows.outcomes - chances) * along).astype(np.float32)
            products = _products(table, rows.weights * chances * (1 - chances) * along**2)
            pull = np.append(errors @ table, errors.sum()) + products @ fitted[:, head]
            step = _shrunk(products, pull, variances[:, head]) - fitted[:, head]
            change = along * (table @ step[:-1].astype(np.float32) + step[-1])
            while (tried := misfit(margins + change, rows)) > loss + len(step):
                step, change = step / 2, change / 2
            fitted[:, head] += step
            margins, loss = margins + change, tried
        if abs(before - loss) < _SETTLED * len(fitted):
            break
    fitted[:-1][np.abs(fitted[:-1]).max(axis=1) < _NEGLIGIBLE] = 0
    return fitted


def _products(table: Floats, weights: Floats) -> Floats:
    """The weighted cross products of the columns and a constant."""
    total = np.zeros((table.shape[1] + 1,) * 2)
    roots = np.sqrt(weights, dtype=np.float32)[:, None]
    for start in range(0, len(table), _BLOCK):
        root = roots[start : start + _BLOCK]
        block = np.hstack([table[start : start + _BLOCK] * root, root])
        total += block.T @ block
    return total


def _shrunk(products: Floats, pull: Floats, variances: Floats) -> Floats:
    """The posterior mean. It moves each coefficient's prior variance, in place, to suit the log."""
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(products + np.diag(1 / variances))
        means, spreads = (covariance @ pull)[:-1], covariance.diagonal()[:-1]
        # What the rows alone say of each coefficient, with the others held to their priors.
        noise = 1 / np.maximum(1 / spreads - 1 / variances[:-1], 1e-3)
        estimates, totals = means / spreads * noise, _SIZES + noise[:, None]
        fits = softmax(-(estimates[:, None] ** 2 / totals + np.log(totals)) / 2, axis=1)
        counts = _EXPECTED
        for _ in range(10):
            chances = fits * counts / (fits @ counts)[:, None]
            counts = _EXPECTED + chances.sum(axis=0)
        kept = (chances * _SIZES / totals).sum(axis=1)
        variances[:-1] = np.sqrt(variances[:-1] * noise * kept / (1 - kept))
    mean: Floats = np.linalg.solve(products + np.diag(1 / variances), pull)
    return mean

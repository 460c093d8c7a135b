"""Bayesian logistic regression of a customer's level and of their weight of each shape.

The penalty is estimated from the log. The prior on a coefficient is a mixture of normal
distributions, from very narrow to wide, and the mixture's proportions are estimated for each head.
So useless features are shrunk to almost 0, and the few that matter are hardly shrunk at all.
"""

import numpy as np
from scipy.special import expit, softmax

from couponry.arrays import Floats
from couponry_training.models.regression import negative_log_likelihood
from couponry_training.models.rows import Rows

# The mixture's variances, for log-odds per standard deviation of a column, and the pseudo-count of
# coefficients that each component starts with.
_PRIOR_VARIANCES = np.array([0.002, 0.03, 0.1, 0.3, 1.0]) ** 2
_PRIOR_COUNTS = np.array([1.0, 0.5, 0.5, 0.3, 0.1])
_MAX_SWEEPS, _ROUNDS = 8, 3
_TOLERANCE = 0.2  # A sweep that gains less log-likelihood than this per column is the last.
_NEGLIGIBLE = 0.002
_BLOCK = 4096
_MAX_TOGETHER = 256  # coefficients in one Newton step, whose cost grows with their square


def fit_linear(table: Floats, heads: Floats, offset: Floats, rows: Rows) -> Floats:
    """Return coefficients with a column per head, and a row per column of `table` and a constant.

    A head is the level or one shape. `heads` has what each is multiplied by at each row's logged
    offer. `offset` has the log-odds that each row starts from.

    The heads take their Newton steps together, as far as the table's width allows. One at a time
    they converge slowly on an adaptive log: if thrifty customers mostly got the deep coupon, a
    higher level for them and a steeper shape explain their purchases almost equally well.
    """
    width = table.shape[1] + 1
    fitted = np.zeros((heads.shape[1], width))
    variances = np.full(fitted.shape, 0.2**2)
    together = max(_MAX_TOGETHER // width, 1)
    log_odds, loss = offset, negative_log_likelihood(offset, rows)
    for _ in range(_MAX_SWEEPS):
        before = loss
        for first in range(0, len(fitted), together):
            group = slice(first, first + together)
            multipliers, probabilities = heads[:, group], expit(log_odds)
            errors = multipliers.T * (rows.weights * (rows.outcomes - probabilities))
            gradient = np.column_stack([errors.astype(np.float32) @ table, errors.sum(axis=1)])
            roots = np.sqrt(rows.weights * probabilities * (1 - probabilities))
            products = cross_products(table, multipliers * roots[:, None])
            target = gradient + (products @ fitted[group].ravel()).reshape(-1, width)
            step = posterior_mean(products, target, variances[group]) - fitted[group]
            by_head = table @ step[:, :-1].T.astype(np.float32) + step[:, -1]
            change = (multipliers * by_head).sum(axis=1)
            while (tried := negative_log_likelihood(log_odds + change, rows)) > loss + step.size:
                step, change = step / 2, change / 2
            fitted[group] += step
            log_odds, loss = log_odds + change, tried
        if abs(before - loss) < _TOLERANCE * width:
            break
    fitted = fitted.T.copy()
    fitted[:-1][np.abs(fitted[:-1]).max(axis=1) < _NEGLIGIBLE] = 0
    return fitted


def cross_products(table: Floats, factors: Floats) -> Floats:
    """Return `X.T @ X`, where `X` is `table` and a column of ones, times each column of `factors`.

    A table of 3 columns with 2 factors gives an `X` of 8 columns. For weighted least squares, the
    one factor is the square root of the weights.
    """
    total = np.zeros((factors.shape[1] * (table.shape[1] + 1),) * 2)
    factors = factors.astype(np.float32)
    for start in range(0, len(table), _BLOCK):
        some = slice(start, start + _BLOCK)
        columns = np.pad(table[some], ((0, 0), (0, 1)), constant_values=1)
        block = (factors[some, :, None] * columns[:, None]).reshape(len(columns), -1)
        total += block.T @ block
    return total


def posterior_mean(products: Floats, target: Floats, variances: Floats) -> Floats:
    """Return the posterior mean, and fit each coefficient's prior variance in place.

    `target` and `variances` have a row per head, which ends with its constant.
    """
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(products + np.diag(1 / variances.ravel()))
        means, errors = (
            each.reshape(target.shape)
            for each in (covariance @ target.ravel(), covariance.diagonal())
        )
        for head, priors in enumerate(variances):
            priors[:-1] = _prior_variances(means[head, :-1], errors[head, :-1], priors[:-1])
    mean = np.linalg.solve(products + np.diag(1 / variances.ravel()), target.ravel())
    return mean.reshape(target.shape)


def _prior_variances(means: Floats, posterior_variances: Floats, variances: Floats) -> Floats:
    """Return better prior variances for one head, given its posterior under `variances`."""
    # Remove each coefficient's own prior, to get the estimate and noise of the data alone.
    noise = 1 / np.maximum(1 / posterior_variances - 1 / variances, 1e-3)
    estimates, totals = means / posterior_variances * noise, _PRIOR_VARIANCES + noise[:, None]
    likelihoods = softmax(-(estimates[:, None] ** 2 / totals + np.log(totals)) / 2, axis=1)
    counts = _PRIOR_COUNTS
    for _ in range(10):
        probabilities = likelihoods * counts / (likelihoods @ counts)[:, None]
        counts = _PRIOR_COUNTS + probabilities.sum(axis=0)
    kept = (probabilities * _PRIOR_VARIANCES / totals).sum(axis=1)
    better: Floats = np.sqrt(variances * noise * kept / (1 - kept))
    return better

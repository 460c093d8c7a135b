"""The size of the later orders that an extra order today displaces, or brings about.

Where the basket is not known, that is the order that the model expects of the customer. Where it is
known, there are two answers. A customer who waits may come back with the same basket, or with one
of their usual size. A log can hardly tell which, so the size is the geometric mean of the two.

For example, a customer who usually orders for 40 comes with a basket of 90. A later order then
counts as 60. So it pays more to win an unusually large basket than an ordinary one.
"""

import numpy as np

from couponry.allocation.curves import Curves
from couponry.allocation.menu import Menu
from couponry.arrays import Floats
from couponry_training.models.encoding import Encoding
from couponry_training.models.linear import cross_products
from couponry_training.models.log_odds import LogOddsModel
from couponry_training.models.network import Network

_RIDGE = 30.0  # as if this many more rows showed that no feature matters
_SMALLEST_SHARE = 0.05  # An order counts as at least this share of the mean, before its logarithm.


def order_sizes(curves: Curves, menu: Menu) -> Floats:
    """Return a column with the expected order under the baseline, or 1 if there are no amounts."""
    if menu.form == "none":
        return np.ones((1, 1))
    return np.broadcast_to(curves.baskets, curves.conversions.shape)[:, [menu.baseline]]


def later_sizes(sizes: Floats, log_usual: Floats) -> Floats:
    """Return a column of later orders' sizes. `log_usual` is empty if the basket is not known."""
    return np.sqrt(sizes * np.exp(log_usual)) if log_usual.shape[1] else sizes


def fit_usual_order(encoding: Encoding, inputs: Floats, sizes: Floats) -> LogOddsModel:
    """Return a linear model of the logarithm of a customer's order, from all but the basket.

    `sizes` is a column of `order_sizes`, and the basket is the last of the `inputs`. The model is
    scaled so that `later_sizes` has the same mean as `sizes`.
    """
    is_feature = encoding.feature_indexes < inputs.shape[1] - 1
    table = encoding.apply(inputs)
    table *= is_feature
    logs = np.log(np.maximum(sizes, _SMALLEST_SHARE * sizes.mean()))
    logs = (logs - logs.mean()).astype(np.float32)
    products = cross_products(table, np.ones((len(table), 1)))[:-1, :-1]
    slopes = np.linalg.solve(products + _RIDGE * np.eye(len(encoding)), table.T @ logs)
    ratio = sizes.mean() / later_sizes(sizes, table @ slopes.astype(np.float32)).mean()
    lines = LogOddsModel.of(Network.linear(encoding, slopes), np.eye(1))
    return LogOddsModel(np.array([2 * np.log(ratio)])) + lines

"""A synthetic shop with baskets, and its bundle."""

from functools import cache

import numpy as np

from couponry_evaluation.synthetic import SyntheticShop
from couponry_training.training import train

SHOP = SyntheticShop("basket", features=6)


@cache
def shop_bundle():
    return train(SHOP.log(20_000, np.random.default_rng(0)), family="linear", **SHOP.columns)

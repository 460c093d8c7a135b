"""Lines a log up with a bundle's ladder, and finds the reasons to doubt it."""

import numpy as np

from couponry.arrays import Bools, Floats, Ints
from couponry.errors import InputError
from couponry.method.ladder import Ladder
from couponry.method.money import label
from couponry_evaluation.policy.estimators import Estimate, Evidence

MIN_ROWS = 100
_IMBALANCE = 4.5  # standard errors: chance alone gets this far in about 1 check of 150,000


def align(
    ladder: Ladder,
    curves: Floats,
    prices: Floats,
    purchased: Bools,
    propensities: Floats | None,
    nearest_price: bool,
) -> tuple[Evidence, Ladder, list[str]]:
    """Return the evidence, the part of the ladder that it covers, and warnings."""
    rungs = np.array(ladder.prices)
    places = np.searchsorted((rungs[1:] + rungs[:-1]) / 2, prices)
    # The tolerance takes in prices that were stored as 32-bit floats.
    exact = np.isclose(prices, rungs[places], rtol=2e-7, atol=1e-6)
    used = exact | nearest_price
    counts = np.bincount(places[used], minlength=len(rungs))
    _check_enough(ladder, counts, purchased[used], exact.all() or nearest_price)

    if propensities is None:
        weights = len(prices) / counts[places].clip(1)
    else:
        # A ladder price stands for the logged prices around it, in their logged proportions.
        logged = np.where(exact, rungs[places], prices)
        _, level, level_counts = np.unique(logged, return_inverse=True, return_counts=True)
        weights = level_counts[level] / counts[places].clip(1) / propensities

    warnings = []
    if not exact.all():
        off = f"{(~exact).sum():,} of {len(prices):,} rows have a price that is not on the ladder"
        distance = np.abs(prices - rungs[places])[~exact].mean()
        warnings.append(
            f"{off}. Each counts as the nearest ladder price, {distance:.3g} away on average; "
            "the intervals do not include the error that this brings."
            if nearest_price
            else f"{off}, and their outcomes are not used. --nearest-price would use them."
        )
    covered = counts > 0
    if not covered.all():
        warnings.append(
            f"The log has no row at {', '.join(map(label, rungs[~covered]))}. "
            "The estimates are for a policy that offers only the other prices."
        )
    evidence = Evidence(
        curves=curves[:, covered],
        places=(np.cumsum(covered) - 1).clip(0)[places],
        purchased=purchased.astype(np.float64),
        weights=np.where(used, weights, 0.0),
    )
    return evidence, Ladder.of(rungs[covered]), warnings


def looks_randomised(evidence: Evidence) -> bool:
    """Whether the weighted rows at each price resemble the whole log.

    They are compared in number, and in the level and the drop of their customers' curves.
    """
    curves = evidence.curves.astype(np.float64)
    varying = [t for t in (curves.mean(axis=1), curves[:, 0] - curves[:, -1]) if t.std() > 1e-6]
    traits = [np.ones(len(curves)), *(trait - trait.mean() for trait in varying)]
    for place in range(curves.shape[1]):
        excess = evidence.weights * (evidence.places == place) - 1
        for trait in traits:
            imbalance = Estimate.mean(excess * trait)
            if abs(imbalance.value) > _IMBALANCE * imbalance.standard_error:
                return False
    return True


def _check_enough(ladder: Ladder, counts: Ints, purchased: Bools, all_used: bool) -> None:
    hint = "" if all_used else "; --nearest-price counts each row at the nearest ladder price"
    if np.count_nonzero(counts) < 2:
        raise InputError(f"the log has rows at fewer than two of the prices {ladder}{hint}")
    if len(purchased) < MIN_ROWS:
        raise InputError(
            f"an evaluation needs at least {MIN_ROWS} rows at the prices {ladder}, "
            f"and the log has {len(purchased)}{hint}"
        )
    if not purchased.any():
        raise InputError(f"the log has no purchase at the prices {ladder}{hint}")

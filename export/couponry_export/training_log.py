"""Turns a city's settled offers into a log to train on, with a row per customer and day."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from couponry.allocation.days import FIRST_REAL_DAY, day_name
from couponry.config import Config
from couponry.errors import InputError, suggestion
from couponry.formats.decisions import FEATURE_PREFIX, PROBABILITY_PREFIX
from couponry.formats.wire import reason_name
from couponry.progress import Progress, silent
from couponry.v1.engine_pb2 import REASON_UNSPECIFIED, Reason
from couponry_controller.ledger import PSEUDONYM_PREFIX
from couponry_export import crediting, offers
from couponry_export.feed_gaps import in_gaps
from couponry_export.layouts import layout_for, money
from couponry_export.offers import ONLY_COUPON_ORDERS, Offers, Selection
from couponry_export.spill import Spill
from couponry_training.logs.named_columns import LATER_GROSS, LATER_GROSS_EARLY, LATER_SPEND

REASONS = [reason_name(number) for number in Reason.values() if number != REASON_UNSPECIFIED]
DRAWN = "allocated", "store_unavailable"
"""The reasons of the offers that an arm's strategy chose."""
_RANDOMISED = pl.col("strategy").is_in(["random", "adaptive"])
_PERSON_DAY = ["customer_id", "day"]
_LATER = LATER_GROSS, *LATER_GROSS_EARLY.values(), LATER_SPEND
_MUCH_CORRECTED = 0.05  # the share of gross from which a correction for refunds gets a warning


class TrainingLog:
    """Yields the log in frames, day by day. The counts and warnings are complete after the last.

    Without `arms`, every random and adaptive arm is taken. The log has one menu, the latest.
    `horizon_days` is by default the city's. `now` is for a simulated clock. `times` has no effect,
    since every log has the column `offered_at`.
    """

    def __init__(
        self,
        config: Config,
        selection: Selection,
        *,
        arms: Sequence[str] = (),
        reasons: Sequence[str] = DRAWN,
        settle_minutes: float | None = None,
        horizon_days: int | None = None,
        keep_gaps: bool = False,
        times: bool = True,
        now: float | None = None,
        progress: Progress = silent,
    ) -> None:
        for reason in set(reasons) - set(REASONS):
            raise InputError(f"{reason!r} is not a reason; they are {', '.join(REASONS)}")
        self._offers = logged = Offers(config, selection, progress, settle_minutes, now)
        logged.wait_for_refunds()
        self._arms, self._reasons, self._keep_gaps = arms, reasons, keep_gaps
        self._layout = layout_for(logged.menus[0])
        self.settle_minutes = logged.wait_seconds / 60
        self.horizon_days = logged.horizon(horizon_days)
        self._later_gross_names: dict[int, str] = {}
        """By number of days, the name of the column with the later gross of those days."""
        if horizon := self.horizon_days:
            early = {days: name for days, name in LATER_GROSS_EARLY.items() if days < horizon}
            self._later_gross_names = early | {horizon: LATER_GROSS}
        self.warnings, self.left_out = logged.warnings, logged.left_out
        self.gaps = logged.gaps()
        for gap in self.gaps:
            fate = (
                "only look unbought: --skip-gaps leaves them out" if keep_gaps else "are left out"
            )
            self.warnings.append(
                f"The purchase feed seems to have a gap: {gap}. These offers {fate}."
            )
        files = (file for day in logged.days.values() for file in day.files)
        prices = {name for file in files if not file.menu for name in file.coupon_names}
        coupons = menu.names if (menu := logged.menus[0]) else sorted(prices, key=float)
        self._probabilities = {PROBABILITY_PREFIX + name: name for name in coupons}
        self._own = self._own_columns()
        self._names = self._feature_names()
        self.features = list(self._names.values())
        self.rows, self.purchases = 0, 0
        self.days: list[str] = []
        self._books = crediting.Reconciliation(logged.orders.totals)

    @property
    def columns(self) -> dict[str, Any]:
        """The keywords with which `train` reads the log."""
        horizon = {"horizon_days": self.horizon_days} if self.horizon_days else {}
        return self._layout.train_keywords() | horizon

    @property
    def totals(self) -> crediting.Totals:
        return self._books.totals()

    @property
    def only_coupon_orders(self) -> bool:
        """Whether the backend seems to report only orders with a coupon."""
        return self._offers.only_coupon_orders

    def __iter__(self) -> Iterator[pl.DataFrame]:
        logged, not_random = self._offers, 0
        logged_arms: set[str] = set()
        more = logged.features | dict.fromkeys(self._probabilities, pl.Float32())
        # A small basket or a limit can leave a random arm one coupon to draw, and that is no fault.
        was_drawn = _RANDOMISED & pl.col("reason").is_in(DRAWN)
        with Spill() as spill:
            for frame, orders in logged.by_customer(more, logged.first_at):
                logged_arms.update(frame["arm"].unique())
                rows = self._rows(frame, orders)
                not_random += len(rows.filter(pl.col("propensity") >= 1, ~was_drawn))
                self.rows += len(rows)
                self.purchases += int((rows["orders"] > 0).sum())
                for (day,), some in rows.group_by("day"):
                    spill.add(day, self._as_log(some))
            for arm in set(self._arms) - logged_arms:
                raise InputError(
                    f"no offer came from the arm {arm!r}{suggestion(arm, logged_arms)}"
                )
            if not self.rows:
                raise logged.nothing_left()
            self.warnings += self._doubts(not_random)
            size = min(offers.ROWS_IN_MEMORY, offers.CELLS_IN_MEMORY // (len(more) + 20))
            for day in logged.days:
                for number, rows in enumerate(spill.take(day, size)):
                    self.days += [day_name(day)] * (number == 0)
                    yield rows

    def _doubts(self, not_random: int) -> Iterator[str]:
        if self.only_coupon_orders:
            yield ONLY_COUPON_ORDERS
        if not_random:
            yield (
                f"{not_random:,} rows have an offer that was not drawn at random. "
                "They bias a model trained on this log, and any evaluation."
            )
        if (waiting := self.left_out["still open"]) > self.rows:
            yield (
                f"{waiting:,} offers are still open, which is more than the log has rows. "
                f"{self._offers.open_offers_note()}"
            )
        if others := self.left_out["under an earlier menu"]:
            yield (
                f"The menu changed, and {others:,} offers are of coupons that the latest does not "
                "have on the same terms. They are left out; `export --until` gives them."
            )
        totals = self.totals
        expected = totals.left_out.get("expected to be refunded")
        if expected and expected.gross > _MUCH_CORRECTED * totals.exported.gross:
            yield (
                "Waiting for all refunds would leave too few rows, so the log is corrected for "
                f"those still to come: {expected.orders:,} orders and {expected.gross:,.2f} of "
                "gross, going by earlier orders with the same coupon. With --settle-minutes, "
                "orders are taken as they stand."
            )

    def _rows(self, frame: pl.DataFrame, orders: pl.DataFrame) -> pl.DataFrame:
        """Return some customers' draws with their outcomes, and account for their other orders."""
        logged, calendar = self._offers, self._offers.calendar
        causes = []

        def note(before: pl.DataFrame, after: pl.DataFrame, cause: str) -> pl.DataFrame:
            """Remember why some of the customers' days have no row."""
            gone = before.select(_PERSON_DAY).unique().join(after, _PERSON_DAY, "anti")
            causes.append(gone.with_columns(cause=pl.lit(cause)))
            return after

        def keep(rows: pl.DataFrame, condition: pl.Expr, cause: str) -> pl.DataFrame:
            return note(rows, logged.keep(rows, condition, cause), cause)

        frame = frame.with_columns(last_expiry=pl.col("expires_at").max().over(_PERSON_DAY))
        is_erased = pl.col("customer_id").str.starts_with(PSEUDONYM_PREFIX)
        frame = keep(frame, ~is_erased, "of erased customers")
        if self._arms:
            frame = keep(frame, pl.col("arm").is_in(self._arms), "in other arms")
        else:
            frame = keep(frame, _RANDOMISED, "not in a random arm")
        frame = keep(frame, pl.col("reason").is_in(self._reasons), "with another reason code")
        # A customer's random draw is fixed for the day, and whether they come back depends on it.
        # So the logged propensity is right only for the day's first offer that had a choice.
        first = pl.int_range(pl.len()) == (pl.col("propensity") < 1).arg_max()
        frame = frame.with_columns(is_draw=first.over(_PERSON_DAY)).with_row_index("draw")
        frame = frame.with_columns(
            window_end=pl.max_horizontal("expires_at", calendar.end_of(pl.col("day")))
        )
        draws = frame.filter("is_draw")
        orders = crediting.credit(draws, orders)

        frame = note(frame, logged.keep_settled(frame, pl.col("last_expiry")), "still open")
        if self.gaps and not self._keep_gaps:
            whole = ~(in_gaps(self.gaps) & pl.col("is_draw")).any().over(_PERSON_DAY)
            frame = keep(frame, whole, "in a gap of the purchase feed")
        frame = keep(frame, pl.col("is_draw"), "shown again")
        fits = self._layout.fits(logged.menus, pl.col("coupon_name"))
        rows = crediting.with_outcomes(keep(frame, fits, "under an earlier menu"), orders)

        # An order that has a draw shares its fate. Any other shares that of its offer's day.
        fates = pl.concat(causes)
        of_draws = draws.join(fates, _PERSON_DAY).select("draw", of_draw="cause")
        cause = pl.when(pl.col("draw").is_null()).then(
            pl.col("cause").fill_null("before the day's draw")
        )
        explained = orders.join(fates, _PERSON_DAY, "left").join(of_draws, "draw", "left")
        self._books.add(explained.with_columns(cause=cause.otherwise("of_draw")), rows)
        return self._with_later_orders(rows, orders) if self.horizon_days else rows

    def _with_later_orders(self, rows: pl.DataFrame, orders: pl.DataFrame) -> pl.DataFrame:
        """Add columns such as `7_gross_micros`, which are null until those 7 days are over."""
        logged = self._offers
        # A ledger that nobody has written to since some time knows nothing of the days after it.
        known_until = min(logged.closed_by, max(logged.last_at, logged.orders.last_report))
        ends = {
            days: logged.calendar.end_of(pl.col("day") + days) for days in self._later_gross_names
        }
        sums = crediting.later_orders(rows, orders, ends.values())
        for (days, end), later in zip(ends.items(), sums, strict=True):
            is_over = rows.select(pl.max_horizontal(end, "window_end") <= known_until).to_series()
            known = pl.when(is_over).then(pl.all()).name.prefix(f"{days}_")
            rows = rows.hstack(later.select(known))
        return rows

    def _own_columns(self) -> dict[str, pl.Expr]:
        """Return the log's columns, apart from the customer and the features."""
        menus, is_trial = self._offers.menus, min(self._offers.days) < FIRST_REAL_DAY
        # Draws of a coupon that has left the menu are dropped, so the others share its probability.
        kept = {
            column: pl.col(column) * self._layout.fits(menus, pl.lit(name)).cast(pl.Float32)
            for column, name in self._probabilities.items()
        }
        total = pl.sum_horizontal(pl.lit(0, pl.Float32), *kept.values())
        total = pl.when(total.is_between(1e-9, 0.9999)).then(total).otherwise(1)
        has_money = not menus[0] or menus[0].form != "none"
        later = {
            name: money(f"{days}_gross") if has_money else pl.col(f"{days}_orders").cast(pl.Float64)
            for days, name in self._later_gross_names.items()
        }
        if self.horizon_days:
            later[LATER_SPEND] = money(f"{self.horizon_days}_discount")
        return {
            "day": pl.col("day") if is_trial else (pl.col("day") - FIRST_REAL_DAY).cast(pl.Date),
            "offered_at": pl.col("offered_at"),
            **self._layout.columns(),
            "purchased": (pl.col("orders") > 0).cast(pl.Int8),
            "orders": pl.col("orders").cast(pl.Int32),
            "amount": money("gross").clip(0),
            "discount": money("discount"),
            **later,
            "propensity": pl.col("propensity") / total,
            **{column: probability / total for column, probability in kept.items()},
        }

    def _as_log(self, rows: pl.DataFrame) -> pl.DataFrame:
        features = (pl.col(column).alias(name) for column, name in self._names.items())
        return rows.select("customer_id", *features, **self._own)

    def _feature_names(self) -> dict[str, str]:
        """Return the exported name of each logged feature, avoiding the log's own columns."""
        own = {name.casefold() for name in ("customer_id", *self._own, *_LATER)}
        names = {}
        for column in self._offers.features:
            names[column] = name = column.removeprefix(FEATURE_PREFIX)
            if name.casefold() in own:
                names[column] = f"{name} (feature)"
                self.warnings.append(
                    f"The feature {name!r} has the name of one of the log's own columns, "
                    f"so it is written as {names[column]!r}."
                )
        return names

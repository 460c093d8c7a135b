"""History features as of a row's time. Nothing that happened later may show in them."""

import random
from datetime import UTC, datetime

import pytest

from couponry.errors import InputError
from couponry_controller.ledger import links
from tests.support.stack import couponry

HEADER = "order,customer,date,amount"
NONE = (0, 0, None, None, 0, None)


def test_orders_count_from_strictly_before_and_refunds_from_when_they_happened(any_shop):
    text = f"""{HEADER},off
        1,ann,2024-07-01 12:00,100,10
        2,ann,2024-07-03 12:00,50,
        1,ann,2024-07-05 12:00,-100,
        C3,ann,2024-07-07 12:00,-20,
    """
    any_shop.load(text, discount="off")
    rows = [("ann", f"2024-07-0{day} 12:00") for day in (1, 2, 5, 6, 8)]
    assert any_shop.features(*rows, ("bo", "2024-07-09"), (None, "2024-07-09")) == [
        NONE,
        (1, 100, 1, 1, 1, 100),
        (2, 150, 2, 4, 1, 75),
        (1, 50, 3, 3, 0, 50),
        (1, 30, 5, 5, 0, 30),
        NONE,
        (None,) * 6,
    ]


def test_a_date_with_no_time_never_sees_an_order_of_the_same_day(shop):
    shop.load(f"{HEADER}\n1,ann,2024-07-01 00:30,10\n2,bo,2024-07-01,20")
    rows = ("ann", "2024-07-01"), ("bo", "2024-07-01"), ("bo", "2024-07-01 23:00")
    assert shop.features(*rows, ("bo", "2024-07-02")) == [NONE, NONE, NONE, (1, 20, 1, 1, 0, 20)]


def test_a_link_counts_from_when_it_was_made(shop):
    shop.load(f"{HEADER}\n1,ann,2024-07-01 12:00,10\n2,guest,2024-07-02 12:00,20")
    links.link(shop.database, "mail", "guest", "ann", datetime(2024, 7, 4, tzinfo=UTC).timestamp())
    rows = [(who, day) for day in ("2024-07-03", "2024-07-05") for who in ("ann", "guest")]
    assert [row[:2] for row in shop.features(*rows)] == [(1, 10), (1, 20), (2, 30), (2, 30)]


def test_importing_the_future_changes_no_earlier_row(shop):
    rng, lines = random.Random(1), []

    def time(day):
        return f"2024-07-{day:02d}" + rng.choice(["", f" {rng.randrange(24):02d}:15"])

    for number in range(200):
        who, day, amount = f"c{rng.randrange(12)}", rng.randint(1, 25), rng.randint(2, 90)
        lines.append((day, f"{number},{who},{time(day)},{amount}"))
        if rng.random() < 0.4:
            day, order = day + rng.randint(1, 5), rng.choice([number, f"C{number}"])
            lines.append((day, f"{order},{who},{time(day)},-{rng.choice([1, amount])}"))
    rows = [(f"c{rng.randrange(12)}", time(rng.randint(1, 14))) for _ in range(300)]
    last = [(f"c{number}", "2024-08-01") for number in range(12)]
    shop.load("\n".join([HEADER, *(line for day, line in lines if day < 15)]))
    before, last_before = shop.features(*rows), shop.features(*last)
    assert shop.load("\n".join([HEADER, *(line for _, line in lines)])).updated
    assert shop.features(*rows) == before
    assert shop.features(*last) != last_before


def test_a_row_with_no_date_is_named(shop):
    with pytest.raises(InputError, match="row 2, column 'when': found 'soon', but a date"):
        shop.features(("ann", "2024-07-01"), ("ann", "soon"))


def test_both_commands_work_before_any_server_has_run(shop):
    shop.file.write_text(shop.file.read_text().replace("ledger.db", "new/ledger.db"))
    file = shop.write(f"{HEADER}\n1,007,2024-07-01,10.50\n2,007,2024-07-03,5")
    flags = "--config", shop.file, "--city", "oslo", "--customer", "customer", "--date", "date"
    printed = couponry("orders", "import", file, *flags, "--amount", "amount").stdout
    assert "Imported 2," in printed and "No controller is running" in printed
    couponry("orders", "features", file, *flags, "--out", shop.folder / "log.csv")
    assert (shop.folder / "log.csv").read_text().splitlines()[1:] == [
        "1,007,2024-07-01,10.50,0,0.0,,,0,",
        "2,007,2024-07-03,5,1,10.5,2.0,2.0,0,10.5",
    ]

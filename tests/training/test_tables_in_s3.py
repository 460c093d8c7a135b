import gzip

import polars as pl
import pytest

from couponry.config.menu_file import read_coupons
from couponry.errors import InputError
from couponry_training.tables import read_table, write_table


def test_object_prefix_and_glob_are_read_as_files_are(s3):
    s3.put("logs/city=oslo/part-10.csv", b"n\n10\n")
    s3.put("logs/city=oslo/part-2.csv.gz", gzip.compress(b"n\n2\n"))
    s3.put("logs/city=rome/part-1.csv", b"n\n1\n")
    s3.put("logs/_SUCCESS", b"")
    s3.put("logs/notes.txt", b"not a table")
    s3.put("logs-old/part-1.csv", b"n\n7\nlots\n8,9\n")
    assert read_table(f"{s3.url}/logs/city=oslo/part-10.csv").rows() == [(10,)]
    for prefix in "logs", "logs/":
        assert read_table(f"{s3.url}/{prefix}").rows() == [(2, "oslo"), (10, "oslo"), (1, "rome")]
    assert read_table(f"{s3.url}/logs/*/part-1*.csv").rows() == [(10, "oslo"), (1, "rome")]
    with pytest.raises(InputError, match=f"^{s3.url}/logs-old/part-1.csv, row 4"):
        read_table(f"{s3.url}/logs-old")
    with pytest.raises(InputError, match=f"^{s3.url}/log: there is no such object"):
        read_table(f"{s3.url}/log")


def test_table_is_written_to_a_bucket_but_never_over_its_input(s3):
    frame, url = pl.DataFrame({"id": ["007"], "q_8": [0.5]}), f"{s3.url}/out/curves.parquet"
    assert write_table(frame, url) == 1
    assert read_table(url).equals(frame)
    for source in url, f"{s3.url}/out", f"{s3.url}/out/*.parquet":
        with pytest.raises(InputError, match="among the input"):
            write_table(frame, url, source)


def test_menu_is_read_from_a_bucket(s3):
    s3.put("menu.toml", b"[coupons.none]\n[coupons.letter]\nsend_cost = 0.6\n")
    assert read_coupons(f"{s3.url}/menu.toml")[1].send_cost == 0.6


def test_other_schemes_are_refused_before_anything_is_sent():
    with pytest.raises(InputError, match="only local paths and s3://"):
        read_table("https://127.0.0.1/log.csv")

import json
import shutil

import numpy as np
import pytest

from couponry import Bundle, InputError
from couponry.formats.model import Model
from couponry.formats.plan import Plan, with_plan
from couponry.formats.schema import category


@pytest.fixture
def folder(town_model, tmp_path):
    return shutil.copytree(town_model, tmp_path / "bundle")


def test_version_survives_the_trip_through_bytes_and_a_replaced_folder(folder, next_model):
    bundle = Bundle.read(next_model)
    Bundle.from_bytes(bundle.to_bytes()).write(folder)
    assert Bundle.read(folder).version == bundle.version
    assert [path.name for path in folder.parent.iterdir()] == ["bundle"]


@pytest.mark.parametrize("name", ["model.onnx", "curves.npy", "manifest.json"])
def test_damaged_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-9])
    with pytest.raises(InputError, match=f"damaged: {name}"):
        Bundle.read(folder)


def test_later_format_is_refused_by_its_number(folder):
    (folder / "manifest.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match="format version 3"):
        Bundle.read(folder)


def test_folder_with_other_files_is_never_replaced(folder):
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        Bundle.read(folder).write(folder)


def test_graph_that_does_not_run_is_refused(folder):
    with pytest.raises(InputError, match="does not run"):
        Model(Bundle.read(folder).with_files({"model.onnx": b"not a graph"}))


def test_plan_knows_only_its_customers(folder):
    ids = [f"c{n}" for n in range(100)]
    plan = Plan(with_plan(Bundle.read(folder), ids, np.arange(100) % 5))
    assert plan.look_up(["c7", "stranger", "c99"]).tolist() == [2, -1, 4]


def test_category_has_one_spelling():
    assert {category(value) for value in (1, 1.0, "1", " 1.0", "1.00")} == {"1"}
    assert [category(value) for value in ("007", 1.5, True, "Web")] == ["007", "1.5", "true", "Web"]

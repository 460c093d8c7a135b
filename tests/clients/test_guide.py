"""The examples in docs/backends.md print what the guide says they print."""

import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.support.stack import Stack, free_address, wait_until
from tests.support.tools import need

GUIDE = (Path(__file__).parents[2] / "docs/backends.md").read_text("utf-8")
BLOCKS = re.findall(r"^```([^\n]*)\n(.*?)^```$", GUIDE, re.DOTALL | re.MULTILINE)
CHECKOUT = dict(BLOCKS)['python title="checkout.py"']
EXAMPLES = [
    pytest.param(language, code, printed, id=f"{language.split()[0]}-{number}")
    for number, ((language, code), (kind, printed)) in enumerate(pairwise(BLOCKS))
    if kind == "text"
]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    city = re.search(r"^\[cities\.oslo\].*?(?=^END$)", GUIDE, re.DOTALL | re.MULTILINE)[0]
    with Stack(tmp_path_factory.mktemp("guide"), city) as stack:
        stack.start()
        wait_until(
            lambda: stack.client.allocate("oslo", "first", {}, basket=1).coupon_name == "ten"
        )
        yield stack


def at(code, engine, controller):
    return code.replace("127.0.0.1:50051", engine).replace("127.0.0.1:50052", controller)


@pytest.mark.parametrize(("language", "code", "printed"), EXAMPLES)
def test_example_prints_what_the_guide_shows(request, stack, tmp_path, language, code, printed):
    addresses = stack.engine.address, stack.controller.address
    (tmp_path / "checkout.py").write_text(at(CHECKOUT, *addresses))
    command, folder = [sys.executable, "-u", "-c"], tmp_path
    if language == "js":
        command = [need("node"), "--input-type=module", "--eval"]
        folder = request.getfixturevalue("node_project")
    command.append(at(code, *addresses))
    assert subprocess.check_output(command, cwd=folder, text=True, timeout=60) == printed


def test_checkout_is_short_and_reports_a_sale_that_it_made_in_an_outage(stack, tmp_path):
    assert len(CHECKOUT.splitlines()) < 40 and len(EXAMPLES) == 4
    (tmp_path / "checkout.py").write_text(at(CHECKOUT, free_address(), stack.controller.address))
    visit = """if True:
        import json
        from checkout import logged_in, paid, total
        session, now = {}, lambda job, *arguments, **fields: print(job(*arguments, **fields))
        logged_in(session, "flo", now)
        print(total(session, 250, 49))
        paid(json.loads(json.dumps(session)), "order-4", now)
    """
    done = subprocess.run(
        [sys.executable, "-c", visit], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert done.stdout.split() == ["duplicate", "299", "recorded"], done.stderr
    assert "Selling with no coupon" in done.stderr

"""The manual's commands print what it shows, its configs load, and its links lead somewhere."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from couponry import limits
from couponry.config import Config
from tests.docs.shown_output import matches
from tests.support.stack import free_address

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The default ports may be in use, so every page gets free ones. Servers start slowly beside tests.
PRELUDE = """
set -euo pipefail
couponry() {{
  if [ "$1" = init ]; then
    command couponry "$@" && sed -i 's/127.0.0.1:50051/{0}/; s/127.0.0.1:50052/{1}/' couponry.toml
  elif [[ "$1" =~ ^(serve|engine|controller)$ ]]; then exec couponry "$@"
  elif [ "$1" = status ]; then command couponry "$@" --wait-seconds 60
  else command couponry "$@"; fi
}}
"""
RUNNABLE = "sh", "python"
OUTPUT = re.compile(r"text output(?P<varies> varies(?P<ignored> .+)?)?")
ALWAYS_RUN = {
    "README.md",
    "docs/analysts.md",
    "docs/learning.md",
    "docs/operations.md",
    "docs/backends.md",
    "docs/reference/python.md",
}


def all_blocks(page):
    return re.findall(
        r"^```([^\n]*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def blocks(page, *languages):
    return [(language, text) for language, text in all_blocks(page) if language in languages]


def shows_output(page):
    return any(language.startswith("text output") for language, _ in all_blocks(page))


def script_of(page, printed):
    """Return a page as a script, in which block number n prints to the file `printed`/n."""
    engine, controller = free_address(), free_address()
    script = PRELUDE.format(engine, controller)
    for number, (language, text) in enumerate(all_blocks(page)):
        text = text.replace("source .venv/bin/activate", "true")
        text = text.replace("127.0.0.1:50051", engine).replace("127.0.0.1:50052", controller)
        text = text.replace("Client(timeout", f"Client('{engine}', '{controller}', timeout")
        if file := re.fullmatch(r'\w+ title="(.+)"', language):
            script += f"cat > {file[1]} <<'END'\n{text}END\n"
        elif language in RUNNABLE:
            commands = text if language == "sh" else f"python - <<'END'\n{text}END\n"
            script += f"{{\n{commands}}} >> {printed}/{number:03} 2>&1\n"
    return f"{script}\nkill $(jobs -p) 2>/dev/null || true; wait"


def run(script, folder):
    """Run a script where it finds the Python examples, and return its exit code."""
    (folder / "examples").mkdir()
    for example in (ROOT / "examples").glob("*.py"):
        shutil.copy(example, folder / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    # With no buffer, results and warnings come in the order in which a terminal shows them.
    environment = os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}
    shell = subprocess.Popen(
        ["bash", "-c", script], cwd=folder, env=environment, start_new_session=True
    )
    try:
        return shell.wait(580)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "page",
    sorted(ALWAYS_RUN | {str(page.relative_to(ROOT)) for page in PAGES if shows_output(page)}),
)
@pytest.mark.timeout(600)  # the daily job has the lowest priority, and waits for other tests
def test_page_runs_from_top_to_bottom_and_prints_what_it_shows(page, tmp_path, tmp_path_factory):
    assert blocks(ROOT / page, *RUNNABLE)
    folder = tmp_path_factory.mktemp("printed")
    code = run(script_of(ROOT / page, folder), tmp_path)
    printed = {int(file.name): file.read_text("utf-8") for file in sorted(folder.iterdir())}
    everything = "".join(printed.values())
    assert code == 0, everything
    assert "Traceback" not in everything, everything

    differences = []
    for number, (language, shown) in enumerate(all_blocks(ROOT / page)):
        if language.startswith("text output"):
            kind = OUTPUT.fullmatch(language)
            assert kind, language
            assert number - 1 in printed, f"this output follows no block that runs:\n{shown}"
            ignored = (kind["ignored"] or "").split()
            if not matches(shown, printed[number - 1], bool(kind["varies"]), ignored):
                differences.append(f"{page} shows:\n{shown}\nbut got:\n{printed[number - 1]}")
    if differences:
        pytest.fail("\n".join(differences), pytrace=False)


@pytest.mark.parametrize("page", ["analysts.md", "learning.md", "operations.md"])
def test_config_examples_are_valid(page):
    examples = blocks(ROOT / "docs" / page, "toml")
    assert examples
    for _, text in examples:
        Config.model_validate(tomllib.loads(text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ], link


def test_every_limit_is_stated():
    page = (ROOT / "docs" / "reference" / "limits.md").read_text("utf-8")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"{value >> 20} MiB" if name.endswith("BYTES") else f"{value:,}") in page, name

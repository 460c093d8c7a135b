"""Run tests on other versions: versions.py {lowest,newest} [PYTEST ARGUMENTS]

`lowest` has each dependency at exactly the bound that pyproject.toml declares, on this Python.
`newest` has the pins, on the newest Python that is on the PATH or installed by pyenv.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]


def newest_python() -> Path:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for folder in [*pyenv.glob("versions/*/bin"), *map(Path, os.get_exec_path())]:
        for python in folder.glob("python3.*"):
            minor = re.fullmatch(r"python3\.(\d+)", python.name)
            if minor and not subprocess.run([python, "-V"], capture_output=True).returncode:
                found.setdefault(int(minor[1]), python)
    if max(found, default=0) <= 11:
        sys.exit("found no Python after 3.11; install one")
    return found[max(found)]


def lower_bounds() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["dask"]
    if unbounded := [line for line in declared if ">=" not in line.partition(";")[0]]:
        sys.exit(f"{unbounded[0]} has no lower bound")
    return [re.sub(r"(\[.*?\])?>=", "==", line, count=1) for line in declared]


def install(which: str, venv: Path) -> None:
    python = sys.executable if which == "lowest" else newest_python()
    subprocess.run([*UV, "venv", "--clear", "--python", python, venv], check=True)
    # uv keeps the versions in its output file wherever they fit, so all else stays at its pin.
    pins, bounds = shutil.copy(ROOT / "constraints.txt", venv), venv / "bounds.txt"
    bounds.write_text("\n".join(lower_bounds() if which == "lowest" else []))
    for step in (
        ["compile", "pyproject.toml", "--extra=dev", "--constraint", bounds, "--output-file", pins],
        ["install", "--requirement", pins, "--editable", "."],
    ):
        subprocess.run([*UV, "pip", *step, "--python", venv], cwd=ROOT, check=True)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["lowest"], ["newest"]):
        sys.exit(__doc__)
    venv = ROOT / "build" / sys.argv[1]
    install(sys.argv[1], venv)
    tests = [venv / "bin/python", "-m", "pytest", *sys.argv[2:]]
    sys.exit(subprocess.run(tests, cwd=ROOT).returncode)

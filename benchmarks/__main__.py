"""Run the benchmarks, and print their figures as JSON: python -m benchmarks [NAME ...]

Each compares with its baseline in the same run, and checks the answers. Use an idle machine.
"""

import importlib
import json
import os
import platform
import sys
from pathlib import Path

FILES = sorted(Path(__file__).parent.glob("*.py"))
NAMES = [file.stem for file in FILES if "\ndef measure(" in file.read_text("utf-8")]


def rounded(value):
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    return float(f"{value:.4g}") if isinstance(value, float) else value


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark is called {min(unknown)}; choose from {', '.join(NAMES)}")
    print(json.dumps({"cores": os.cpu_count(), "python": platform.python_version()}))
    for name in sys.argv[1:] or NAMES:
        figures = importlib.import_module(f"benchmarks.{name}").measure()
        print(json.dumps({name: rounded(figures)}, indent=1), flush=True)

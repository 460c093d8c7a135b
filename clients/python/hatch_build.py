"""Takes the source from core/. An sdist has its own copy, so a wheel can be built from either."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class FromCore(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        if not (here / "couponry").exists():
            repository = here.parents[1]
            build_data["force_include"][str(repository / "core/couponry")] = "couponry"
            build_data["force_include"][str(repository / "LICENSE")] = "couponry/LICENSE"

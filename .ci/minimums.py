"""Print the lowest version that pyproject.toml allows of each dependency, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
    found = re.match(r"([\w-]+)(?:\[\w+\])?>=([\w.]+)", requirement)
    if found is None:
        raise SystemExit(f"{requirement} has no lowest version; give one with >=")
    print(f"{found[1]}=={found[2]}")

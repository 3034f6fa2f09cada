"""Print pip's constraints for the lowest versions that pyproject.toml allows.

They are those of the dependencies, or of the extras that the arguments name.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [one for name in sys.argv[1:] for one in project["optional-dependencies"][name]]
for requirement in extras or project["dependencies"]:
    name, lowest = re.fullmatch(
        r"([\w-]+)(?:\[\w+\])?>=([\d.]+)(?:,<[\d.]+)?", requirement
    ).groups()
    print(f"{name}=={lowest}")

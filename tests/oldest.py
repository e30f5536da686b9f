"""Print pip's constraints for the lower bounds of pyproject.toml: python tests/oldest.py"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for each in [*project["dependencies"], *(one for name in extras for one in extras[name])]:
    if bounded := re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", each):
        print(f"{bounded[1]}=={bounded[2]}")

"""Print each lower bound that a user's install has in pyproject.toml as an exact version, for `pip install -r`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [own for name, own in project["optional-dependencies"].items() if name != "dev"]
for requirement in sum(extras, project["dependencies"]):
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))

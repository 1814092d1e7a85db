"""Prints pip constraints that hold each dependency at the lowest version that it declares."""

import itertools
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in itertools.chain(
    project["dependencies"], *project["optional-dependencies"].values()
):
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
print("pyparsing<3.3")  # later ones warn of calls that an old matplotlib makes

"""Print constraints for pip that hold each requirement of blocknorm to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [extras[name] for name in extras.keys() - {"bench", "checks", "dev", "docs"}]
for requirements in project["dependencies"], *for_users:
    for requirement in requirements:
        bound = re.match(r"([\w-]+)>=([\w.]+)", requirement)
        if bound:
            print(f"{bound[1]}=={bound[2]}")
print("pyparsing<3.3")  # later ones warn of the way in which old Matplotlib calls them

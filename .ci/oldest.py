"""Print pip constraints that hold each dependency to its lower bound in pyproject.toml."""

import re
from pathlib import Path

# Python 3.10 has no TOML parser, and this runs before anything is installed.
text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
requirements = text[text.index("\ndependencies = ") : text.index("\n[tool.")]
for name, version in sorted(set(re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)', requirements))):
    print(f"{name}=={version}")

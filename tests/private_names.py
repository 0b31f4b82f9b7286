"""Which private names an adapter shares with its host, read from the source of both."""

import ast
import re
from pathlib import Path

import crossbag

SOURCE = Path(crossbag.__file__).parent


def private_names(text):
    """The attributes, imports and strings in ``text`` that start with one underscore."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        name = getattr(node, "attr", None) or getattr(node, "value", None)
        found.add(node.name if isinstance(node, ast.alias) else name)
    return {name for name in found if isinstance(name, str) and re.fullmatch(r"_[a-zA-Z]\w+", name)}


def own_names(host):
    """The private names that the adapter itself defines, as methods or attributes."""
    paths = [*(SOURCE / host.__name__).glob("*.py"), SOURCE / "patching" / "_drop_in.py"]
    text = "\n".join(path.read_text() for path in paths)
    annotated = re.findall(r"^ *(?:def |class )?(_\w+)[:( ]", text, flags=re.M)
    assigned = re.findall(r"self\.(_\w+)(?=[^\n(]*[^=!<>]=[^=]|:)", text)
    return {*annotated, *assigned, *(path.stem for path in paths), "_fields"}


def host_names(host):
    paths = (p for p in Path(host.__file__).parent.rglob("*.py") if "tests" not in p.parts[-3:])
    return {n for p in paths for n in re.findall(r"\b_\w+", p.read_text(encoding="utf-8-sig"))}


def missing_from(host):
    used = private_names((SOURCE / host.__name__ / "_host.py").read_text())
    return sorted(used - own_names(host) - host_names(host))


def used_elsewhere(host):
    paths = (p for p in (SOURCE / host.__name__).glob("*.py") if p.name != "_host.py")
    foreign = host_names(host) - own_names(host)
    return {
        p.name: sorted(names) for p in paths if (names := private_names(p.read_text()) & foreign)
    }

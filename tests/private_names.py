"""Which private names an adapter shares with its host, and whether real objects have them."""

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


def missing(owners):
    """The names that are no attribute of their owner. ``owners`` pairs objects with names."""
    return [
        f"{getattr(owner, '__name__', type(owner).__name__)}.{name}"
        for owner, names in owners
        for name in names.split()
        if not hasattr(owner, name)
    ]


def unlisted(host, owners):
    """The private names in the adapter's ``_host.py`` that are not its own and have no owner.

    A method that the file defines is not its own, since it may override one of the host's. An
    import needs no owner, since it fails by itself.
    """
    text = (SOURCE / host.__name__ / "_host.py").read_text()
    nodes = list(ast.walk(ast.parse(text)))
    methods = {
        member.name
        for node in nodes
        if isinstance(node, ast.ClassDef)
        for member in node.body
        if isinstance(member, ast.FunctionDef) and re.fullmatch(r"_[a-zA-Z]\w+", member.name)
    }
    imported = {node.name for node in nodes if isinstance(node, ast.alias)}
    classes = {node.name for node in nodes if isinstance(node, ast.ClassDef)}
    # The methods of the adapter's own Inside classes override nothing.
    helpers = {
        member.name
        for node in nodes
        if isinstance(node, ast.ClassDef) and node.name.startswith("Inside")
        for member in node.body
        if isinstance(member, ast.FunctionDef)
    }
    assigned = {
        node.attr
        for node in nodes
        if isinstance(getattr(node, "ctx", None), ast.Store)
        and getattr(getattr(node, "value", None), "id", None) == "self"
        and isinstance(node, ast.Attribute)
    }
    own = {"_host", "_fields", *classes, *helpers, *assigned}
    listed = {name for _, names in owners for name in names.split()}
    return sorted((private_names(text) | methods) - imported - own - listed)


def used_elsewhere(host):
    paths = (p for p in (SOURCE / host.__name__).glob("*.py") if p.name != "_host.py")
    foreign = host_names(host) - own_names(host)
    return {
        p.name: sorted(names) for p in paths if (names := private_names(p.read_text()) & foreign)
    }

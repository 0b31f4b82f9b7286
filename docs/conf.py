"""Builds the site from pages that are plain Markdown, so that they read well in the repository."""

import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import crossbag

HERE = Path(__file__).parent

#: The pages below each page, in the order of the site's menus.
CHILDREN = {
    "index": ["start", "guide", "method", "gallery", "reference", "architecture"],
    "guide": [
        "what-changes",
        "tolerance",
        "inference",
        "doubleml",
        "econml",
        "validation",
        "super-learner",
        "fast-paths",
        "command-line",
        "long-runs",
        "comparisons",
        "own-estimator",
        "reporting",
        "changelog",
    ],
    "method": ["promise", "departures", "leaks", "evidence", "performance", "glossary"],
    "gallery": [
        "gallery/doubleml",
        "gallery/econml",
        "gallery/super-learner",
        "gallery/comparison",
    ],
}

project = "crossbag"
author = "the crossbag developers"
copyright = f"2026, {author}"
release = crossbag.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = f"crossbag {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("index", "start", "architecture")}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "navbar_persistent": ["search-button"],
    "secondary_sidebar_items": {"*": ["page-toc"], "gallery/*": [], "generated/*": []},
    "footer_end": [],
}


def for_the_site(app, page, source):
    """Add what Markdown alone cannot say: menus, whole scripts, and files to download."""
    text, path = source[0], Path(app.env.doc2path(page))
    if path.suffix != ".md":
        return
    if page == "changelog":
        app.env.note_dependency(HERE.parent / "CHANGELOG.md")
        text = (HERE.parent / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")

    def link(match):
        label, target, anchor = match.groups(default="")
        file = (path.parent / target).resolve()
        if file.is_relative_to(HERE.resolve()) or not file.exists():  # Sphinx reports a bad link
            return match[0]
        if file.name == "CHANGELOG.md":
            return f"[{label}](/changelog.md{anchor})"
        return label if file.is_dir() else f"[{label}](path:{target})"

    script = r"^The script is \[[^]]+\]\((\S+\.py)\)\.$"
    text = re.sub(script, r"\g<0>\n\n```{literalinclude} \1\n```", text, flags=re.M)
    text = re.sub(r"\[([^]]+)\]\((\.\./[^)#]+)(#[^)]+)?\)", link, text)
    if page in CHILDREN:
        text += "\n".join(["\n```{toctree}", ":hidden:", *CHILDREN[page], "```\n"])
    source[0] = text


def without_the_hosts_text(app, what, name, item, options, lines):
    """A drop-in class's docstring ends with its host's, which need not be valid markup."""
    for index, line in enumerate(lines):
        if line.startswith("The rest is"):
            lines[index:] = ["The host's manual describes the other arguments and the methods.", ""]
            break


def is_added_by_scikit_learn(app, what, name, item, skip, options):
    """Its ``set_fit_request`` and the like link to pages of its own manual."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def mark_long_cells(app, doctree):
    """On a narrow screen, the style sheet keeps these cells wide and lets numbers stay narrow."""
    for cell in doctree.findall(nodes.entry):
        if len(cell.astext()) > 30:
            cell["classes"].append("long-text")


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", for_the_site)
    app.connect("doctree-read", mark_long_cells)
    app.connect("autodoc-process-docstring", without_the_hosts_text, priority=100)
    app.connect("autodoc-skip-member", is_added_by_scikit_learn)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))

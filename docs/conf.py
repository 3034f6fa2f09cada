"""Sphinx's settings for ``make docs``. The source is the repository, so links work in both."""

import re
import subprocess
import sys
import textwrap
from inspect import isclass

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import torch_afdm
from torch_afdm import evaluation

project, release = "torch-afdm", torch_afdm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "models/README.md"]
include_patterns += ["docs/*.md", "docs/tutorials/*.ipynb"]
exclude_patterns = [".*", "build", "site", "torch_afdm", "tests"]
html_theme, html_title = "furo", f"torch-afdm {release}"
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site needs no network.

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # The notebooks hold their output; see run_tutorials.py.

nitpicky = True
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_preserve_defaults, autodoc_inherit_docstrings = True, False
add_module_names, toc_object_entries_show_parents = False, "hide"
napoleon_use_ivar, napoleon_attr_annotations = True, False
# These are public only to the library itself.
INTERNAL = (
    "extra_repr, architecture, modulated, own_obstacle, step_weights, detect, linearised, "
    "select, trial_blocks"
)
PUBLIC = {name: package for package in (torch_afdm, evaluation) for name in package.__all__}


def contents(readme):
    """Return the sidebar: the pages below each bold title in the README's table of them."""
    trees = []
    for title, rows in re.findall(
        r"^\| \*\*(.+?)\*\* \|.*\n(?:\| -.*\n)?((?:\| \[.*\n)+)", readme, re.M
    ):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", rows, re.M))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n")
    return "\n".join([readme, *trees])


def entry(name):
    """Return the docstrings of a public name, or the help of a command."""
    if name not in PUBLIC:
        line = [sys.executable, "-m", "torch_afdm", name.removeprefix("torch-afdm "), "--help"]
        text = subprocess.run(line, capture_output=True, text=True, check=True).stdout
        return f"### {name}\n\n{textwrap.indent(text, '    ')}"
    package = PUBLIC[name]
    kind = "class" if isclass(getattr(package, name)) else "function"
    members = f"   :members:\n   :special-members: __call__\n   :exclude-members: {INTERNAL}\n"
    directive = f".. auto{kind}:: {name}\n{members * (kind == 'class')}"
    return f"```{{eval-rst}}\n.. currentmodule:: {package.__name__}\n{directive}```\n"


def with_entries(table):
    """Follow a table by the entries of the names in its first column, and link those."""
    rows, names = table[0].splitlines(), []
    for place, row in enumerate(rows[2:], 2):
        first, rest = row[1:].split("|", 1)
        names += re.findall("`(.*?)`", first)
        rows[place] = f"|{re.sub('`(.*?)`', link, first)}|{rest}"
    return "\n".join([*rows, "", *map(entry, names)])


def link(name):
    if name[1] in PUBLIC:
        return f"{{py:obj}}`~{PUBLIC[name[1]].__name__}.{name[1]}`"
    return f"[{name[0]}](#{name[1].replace(' ', '-')})"


def extend(app, page, source):
    if page == root_doc:
        source[0] = contents(source[0])
    elif page == "docs/reference":
        source[0] = re.sub(r"(?:^\|.*\n)+", with_entries, source[0], flags=re.M)


def write_math(translator, node):
    formula = tex2mathml(node.astext(), block := isinstance(node, nodes.math_block))
    translator.body.append(f"<p>{formula}</p>" if block else formula)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", extend)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))

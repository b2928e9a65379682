"""Sphinx's settings. The site's sources are the README, the manual and the notebooks, where they lie."""

import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

import jaxepi

ROOT = Path(__file__).resolve().parents[1]

project, release = "jaxepi", jaxepi.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_default_options = {"members": True, "inherited-members": "tuple, BaseException, Module"}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False  # jaxtyping's shapes are not valid markup.
add_module_names = False

html_theme = "furo"
html_title = "jaxepi"
html_static_path = ["static"]
html_css_files = ["notebooks.css"]
html_show_copyright = False
html_copy_source = False


def add_contents(app, name, source):
    """The sidebar follows the README's table of pages, and then the notebooks by number."""
    if name != root_doc:
        return
    pages = re.findall(r"(?m)^\| \[[^]]+\]\((docs/[\w-]+)\.md\)", source[0])
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.name.split("_")[0]))
    for caption, entries in {"Manual": pages, "Notebooks": [f"notebooks/{path.stem}" for path in notebooks]}.items():
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def hide_constructors(app, kind, name, thing, options, signature, returned):
    """Results are made by functions, so their constructors are no promise."""
    made_for_users = re.search(r"makes? these|from ``estimate_states``", inspect.getdoc(thing) or "", re.IGNORECASE)
    return ("", None) if kind == "class" and made_for_users else None


def skip_plain_attributes(app, owner_kind, name, member, skipped, options):
    """A class's own docstring lists those. An interface's methods stand once, with the class that declares them."""
    owner = app.env.temp_data.get("autodoc:class", "")
    kind = getattr(jaxepi, owner, None) or getattr(jaxepi.parts, owner, None)
    if inspect.isclass(kind) and issubclass(kind, jaxepi.parts.Part):
        declared_above = any(name in vars(base) for base in kind.__mro__[1:])
        skipped = skipped or declared_above
    return skipped or not (callable(member) or isinstance(member, property | cached_property | staticmethod))


def add_front_page(app, failure):
    if failure is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("autodoc-skip-member", skip_plain_attributes)
    app.connect("build-finished", add_front_page)

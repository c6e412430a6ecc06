"""Build the manual with `sphinx-build -W docs OUT`. It needs the `docs` extra, and no network."""

import re

project = "botorch-boop"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # The tutorials are stored with their output, and the tests run them.

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_custom_sections = [("Warns", "returns_style")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "botorch-boop"
html_copy_source = False
html_show_copyright = False


def relink(app, name, source):
    """In the repository the tutorials lie beside this folder. In the site they lie within it."""
    source[0] = re.sub(r"\]\(\.\./((?:\.\./)?tutorials/)|\]\((\.\./)docs/", r"](\1\2", source[0])


def setup(app):
    app.connect("source-read", relink)

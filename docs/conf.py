"""Sphinx's settings. The site needs no network, to build or to read."""

import sys
from pathlib import Path

import l1jax

sys.path.insert(0, str(Path(__file__).parent))

project, release = "l1jax", l1jax.__version__
extensions = [
    "docstrings",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them
nb_output_stderr = "remove"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
default_role = "py:obj"
napoleon_attr_annotations, napoleon_use_ivar = False, True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"l1jax {release}"
html_copy_source = html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["site.css"]

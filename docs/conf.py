"""Sphinx settings. Nothing here needs the network, and MathJax is served with the site."""

import re

import pylops_pdmm

project = "pylops-pdmm"
author = "The pylops-pdmm developers"
copyright = "2026, the pylops-pdmm developers"
release = pylops_pdmm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
# These would share a file with their functions where names ignore case.
autosummary_filename_map = {f"pylops_pdmm.{name}": f"class_{name}" for name in ("PDMM", "ADMM")}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"large_mpi\.py",
    "subsection_order": [
        f"../tutorials/{name}" for name in ("practice", "experiments", "samples", "solvers")
    ],
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
}
html_static_path = ["_static"]
html_css_files = ["output.css"]
html_theme = "pydata_sphinx_theme"
html_title = project
html_sidebars = {"benchmarks": []}
html_show_sourcelink = False


def link_pages(app, what, name, obj, options, lines):
    """Docstrings name a page by its file, for readers in a terminal. Here that becomes a link."""
    lines[:] = [re.sub(r"``docs/(\w+)\.rst``", r":doc:`/\1`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)

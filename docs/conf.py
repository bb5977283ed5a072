"""Sphinx settings. The manual builds, and reads, without a network."""

import tempfile

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions

import astroqso

project = "astroqso"
author = "The astroqso developers"
copyright = "2026, the astroqso developers"
version = release = astroqso.__version__

extensions += ["sphinx-mathjax-offline"]
intersphinx_mapping = {}
# A broken link to one of our own names is an error. Other packages' names are not linked.
nitpicky = True
nitpick_ignore_regex = [("py:obj", r"(?!astroqso\.).*"), ("py:(class|exc)", ".*")]
automodapi_inheritance_diagram = False
autodoc_typehints = "none"
autoclass_content = "class"
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
copybutton_line_continuation_character = "\\"

html_theme = "furo"
html_theme_options = {}
html_title = f"{project} {release}"
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]

plot_formats = [("png", 100)]
plot_html_show_formats = False
plot_html_show_source_link = False
# The files that examples write are removed when Sphinx ends.
_scratch = tempfile.TemporaryDirectory()
plot_working_directory = _scratch.name

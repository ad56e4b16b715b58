"""The manual as a site: `sphinx-build -W docs site`."""

project = "jaxtemper"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
html_theme, html_title, html_show_copyright = "furo", project, False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

# The docstrings are in Google's style, with code between single backticks.
default_role, napoleon_use_ivar = "code", True
autodoc_typehints, autodoc_member_order = "none", "bysource"


def _keep_bars(app, what, name, value, options, lines):
    """In a formula such as |x|², reStructuredText would take the bars for markup."""
    lines[:] = [
        x if x.lstrip().startswith((">>>", "...")) else x.replace("|", r"\|") for x in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", _keep_bars)

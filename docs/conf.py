"""Sphinx's settings for the manual's site, which `make docs` builds."""

import inspect

import gcepc_dask as gcepc

project = "gcepc-dask"
release = gcepc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False  # They would turn --flag into a dash.

autodoc_typehints = "none"
add_module_names = False
napoleon_google_docstring = False
# Types such as "path or URL" are words for people, so they are not made into links.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]


def _argument_names():
    public = [getattr(gcepc, name) for name in [*gcepc.__all__, "KNeighborsTransformer"]]
    members = [
        x for owner in public if inspect.isclass(owner) for _, x in inspect.getmembers(owner)
    ]
    functions = filter(inspect.isfunction, public + members)
    return {name for function in functions for name in inspect.signature(function).parameters}


# In a docstring, a name in single backticks must be public, or an argument. Other code takes two.
default_role = "py:obj"
nitpicky = True
nitpick_ignore = [("py:obj", name) for name in _argument_names()]
nitpick_ignore_regex = [("py:class", r"\w+Error")]

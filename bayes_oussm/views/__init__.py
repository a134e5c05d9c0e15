"""Plots, tables and the HTML report."""

import lazy_loader

# The package offers this module as its own attribute, and looks for it here.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plot"])

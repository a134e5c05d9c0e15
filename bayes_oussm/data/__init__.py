"""Observations, readers, transforms and example data sets."""

import lazy_loader

# The package offers these two modules as its own attributes, and looks for them here.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["datasets", "transforms"])

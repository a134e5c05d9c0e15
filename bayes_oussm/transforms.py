"""Transforms that a fit remembers."""

from bayes_oussm.data.transforms import *  # noqa: F403
from bayes_oussm.data.transforms import __all__ as __all__

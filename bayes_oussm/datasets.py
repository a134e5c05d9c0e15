"""The example data sets."""

from bayes_oussm.data.datasets import *  # noqa: F403
from bayes_oussm.data.datasets import __all__ as __all__

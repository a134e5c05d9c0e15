"""The plots."""

from bayes_oussm.views.plot import *  # noqa: F403
from bayes_oussm.views.plot import __all__ as __all__

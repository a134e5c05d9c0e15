"""The plots, as ``bo.plot.series(fit)`` and so on.

Each returns its Matplotlib figure, and draws on the caller's axes if given `ax`: one for each panel.
"""

from bayes_oussm.views.changes import change
from bayes_oussm.views.checks import cross_correlation, residuals
from bayes_oussm.views.communities import correlation, series_half_lives
from bayes_oussm.views.design import design
from bayes_oussm.views.dynamics import eigenvalues, half_lives, loadings
from bayes_oussm.views.maps import maps
from bayes_oussm.views.network import network
from bayes_oussm.views.over_time import one_step, series
from bayes_oussm.views.predictability import optimal_growth, skill, spectrum
from bayes_oussm.views.responses import interactions, response
from bayes_oussm.views.studies import calibration, comparison
from bayes_oussm.views.subjects import subjects

__all__ = [
    "calibration",
    "change",
    "comparison",
    "correlation",
    "cross_correlation",
    "design",
    "eigenvalues",
    "half_lives",
    "interactions",
    "loadings",
    "maps",
    "network",
    "one_step",
    "optimal_growth",
    "residuals",
    "response",
    "series",
    "series_half_lives",
    "skill",
    "spectrum",
    "subjects",
]

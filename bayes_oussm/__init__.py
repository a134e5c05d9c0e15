"""Bayesian factor Ornstein-Uhlenbeck state-space models.

Names load on first use, so that a point fit or ``--help`` never waits for PyMC.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.3.0"

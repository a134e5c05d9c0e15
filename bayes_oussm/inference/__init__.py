"""Priors, the PyMC model, MLE, MAP, NUTS, and the fits that they give."""

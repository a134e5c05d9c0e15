"""Observations, readers, transforms and example data sets."""

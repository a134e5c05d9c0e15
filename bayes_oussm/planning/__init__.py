"""Sampling design: when to sample, and how often."""

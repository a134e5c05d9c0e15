"""Fits as values: tables, predictions, findings, checks and the saved format."""

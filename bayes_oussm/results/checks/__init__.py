"""Tests of a fit's residuals against its data, which need no refit."""

"""The command line: arguments in, text out."""

from bayes_oussm.cli.process import main

__all__ = ["main"]

"""Options as a user would type them, in Python and on the command line."""

from __future__ import annotations

import json
from collections.abc import Mapping

import pandas as pd

from bayes_oussm.data.clock import show_time
from bayes_oussm.text import as_code


def as_keywords(changes: Mapping[str, object]) -> str:
    """Such as ``factors=1, noise_factors=1``. An event is named by its times."""
    return ", ".join(
        f"events=({show_time(value['start'].iloc[0])} to {show_time(value['end'].iloc[0])})"
        if isinstance(value, pd.DataFrame)
        else f"{name}={as_code(_short(value))}"
        for name, value in changes.items()
    )


def as_option(changes: Mapping[str, object]) -> str:
    """Such as ``--outliers (outliers=True)``."""
    return f"{as_flags(changes)} ({as_keywords(changes)})"


def as_flags(changes: Mapping[str, object]) -> str:
    flags = []
    for name, value in changes.items():
        text = ",".join(value) if isinstance(value, list) else str(_short(value))
        quoted = json.dumps(text, ensure_ascii=False) if " " in text else text
        flags.append(f"--{name.replace('_', '-')}" + f" {quoted}" * (value is not True))
    return " ".join(flags)


def _short(value: object) -> object:
    if not isinstance(value, float):
        return value
    return int(value) if value.is_integer() else float(f"{value:.6g}")

"""The one exception that bad input raises, and checks of options that every layer uses."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Data, parameters or options that cannot be used. The message names the cause."""


def whole_number(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, if it is one within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, past the limit of {most}.")
    return int(value)


def true_or_false(name: str, value: object) -> bool:
    from numpy import bool_

    if not isinstance(value, bool | bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: object, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        words = [f'"{word}"' for word in allowed]
        raise InputError(f"{name} must be {', '.join(words[:-1])} or {words[-1]}, not {value!r}.")
    return value


def generator(seed: Any) -> Any:
    """NumPy's random generator for a seed, or a fresh one for None."""
    from numpy.random import default_rng

    try:
        return default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def tails(level: object) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2, (1 + float(level)) / 2


def check_engine(engine: object) -> None:
    one_of("engine", engine, ("kernel", "scan"))

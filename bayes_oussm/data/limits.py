"""The largest input and the largest request that are accepted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_oussm.data.allowance import available_memory
from bayes_oussm.errors import InputError

MAX_FILE_BYTES = 8 * 2**30
MAX_COLUMNS = 100_000
MAX_ROWS = 20_000_000
MAX_SERIES = 2_000
MAX_CELLS = 250_000_000
MAX_FACTORS = 24
MAX_LAGS = 40
MAX_PARAMETERS = 6000
MAX_COMMUNITY_PARAMETERS = 20_000  # of a point fit with the filter that is linear in the series
MAX_MAP_CELLS = 10_000_000

_MOST_SERIES: ContextVar[int] = ContextVar("series", default=MAX_SERIES)


@contextmanager
def any_number_of_series() -> Iterator[None]:
    """Within this block and thread, data are taken whose series will be fitted one by one."""
    token = _MOST_SERIES.set(MAX_MAP_CELLS)
    try:
        yield
    finally:
        _MOST_SERIES.reset(token)


def check_file_size(n_bytes: int, name: str) -> None:
    """Refuse a file of more than `MAX_FILE_BYTES`."""
    if n_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds {_size(n_bytes)}, past the file size limit of {_size(MAX_FILE_BYTES)}. "
            "Cut it down to the rows and columns that you need."
        )


def check_table(n_rows: int, n_columns: int, name: str) -> None:
    """Refuse a table, of which only some columns may become series, that is past a limit."""
    for count, limit, unit in (
        (n_rows, MAX_ROWS, "rows"),
        (n_columns, MAX_COLUMNS, "columns"),
        # Times, subjects and other labels come on top of the cells of the series.
        (n_rows * max(n_columns - 10, 1), MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{name} has {count:,} {unit} or more, past the limit of {limit:,} {unit}.")


def check_shape(n_rows: int, n_series: int) -> None:
    """Refuse observations with too many rows, series or cells."""
    fewer = (
        "Choose with --columns (columns=), --top or --rank, or by region. fit-each fits each series alone."
    )
    for count, limit, unit, advice in (
        (n_series, _MOST_SERIES.get(), "series", fewer),
        (n_rows, MAX_ROWS, "rows", "Keep a shorter span, or average over time."),
        (n_rows * n_series, MAX_CELLS, "cells", "Keep fewer series or a shorter span."),
    ):
        if count > limit:
            raise InputError(f"The data have {count:,} {unit}, past the limit of {limit:,} {unit}. {advice}")


def check_memory(n_bytes: float, what: str) -> None:
    """Refuse a request that needs more memory than this process can still get.

    Parameters
    ----------
    n_bytes : float
        An estimate of the memory needed on top of what is in use.
    what : str
        The request as the subject of a sentence, such as ``"A forecast at 10,000 times"``.
    """
    if n_bytes < 2**24:
        return
    free = available_memory()
    if n_bytes > free:
        raise InputError(
            f"{what[:1].upper()}{what[1:]} would need about {_size(n_bytes)} of memory, "
            f"past the limit of {_size(free)} that is available here."
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.0f} MiB"

"""Filters of warnings that hold in one thread, and for one block.

`warnings.catch_warnings` swaps the whole process's list of filters. Two threads that do so at once can leave
either one's filters in force for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal


@contextmanager
def filtered(
    action: Literal["ignore", "error"], category: type[Warning] = Warning, message: str = ""
) -> Iterator[None]:
    """Apply `action` to this thread's warnings of a `category` whose text starts like `message`."""
    threads = {threading.get_ident()}

    class Matching(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads and issubclass(other, category)

    class InThisBlock(Warning, metaclass=Matching):
        """Counts `category` as its subclass, but only here and now."""

    before = warnings.filters
    warnings.filterwarnings(action, message, InThisBlock)
    try:
        yield
    finally:
        threads.clear()  # Another thread may have copied the filter, and may put it back later.
        for filters in (before, warnings.filters):
            for own in [each for each in filters if each[2] is InThisBlock]:
                with suppress(ValueError):
                    filters.remove(own)  # type: ignore[attr-defined]

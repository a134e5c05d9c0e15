"""Filters of warnings that hold in one thread, and for one block.

`warnings.catch_warnings` swaps the whole process's list of filters. Two threads that do so at once can leave
either one's filters in force for good.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal


class _Overlaps:
    """Who is within `filters_kept`, and the filters from before the first of them."""

    def __init__(self) -> None:
        self.lock, self.threads, self.several = threading.Lock(), list[int](), False
        self.original = warnings.filters

    def enter(self) -> None:
        with self.lock:
            if not self.threads:
                self.original, self.several = warnings.filters, False
            self.threads.append(threading.get_ident())
            self.several |= len(set(self.threads)) > 1

    def leave(self, thread: int) -> None:
        with self.lock:
            self.threads.remove(thread)
            if self.several and not self.threads:
                # What was set for good went into the original list. What was set for a block, into a copy.
                for leaked in [x for x in warnings.filters if x not in self.original and x[0] != "error"]:
                    _remove(leaked, warnings.filters)


_OVERLAPS = _Overlaps()


@contextmanager
def filters_kept() -> Iterator[None]:
    """ArviZ, PyTensor and pandas swap the filters too. The last of several threads drops what they left."""
    thread = threading.get_ident()
    _OVERLAPS.enter()
    try:
        yield
    finally:
        _OVERLAPS.leave(thread)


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

    with filters_kept():
        before = warnings.filters
        warnings.filterwarnings(action, message, InThisBlock)
        try:
            yield
        finally:
            threads.clear()  # Another thread may have copied the filter, and may put it back later.
            for filters in (before, warnings.filters):
                for own in [each for each in filters if each[2] is InThisBlock]:
                    _remove(own, filters)


def _remove(entry: object, filters: Sequence[object]) -> None:
    with suppress(ValueError):
        filters.remove(entry)  # type: ignore[attr-defined]

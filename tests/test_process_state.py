"""Work on several threads leaves the process as it was."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_oussm as bo
from bayes_oussm.fitting.threads import one_blas_thread
from bayes_oussm.warning_filters import filtered, filters_kept


def overlapping(first, second):
    """Two blocks in two threads, of which the first to begin is the first to end."""
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        other.submit(second.__exit__, None, None, None).result()


def test_filters_that_overlap_leave_none_behind():
    before = list(warnings.filters)
    overlapping(filtered("ignore"), filtered("ignore"))
    assert warnings.filters == before


def test_a_filter_that_another_library_restores_is_idle():
    with warnings.catch_warnings(record=True, action="always") as caught:
        overlapping(filtered("ignore"), warnings.catch_warnings())
        warnings.warn("heard", stacklevel=1)
    assert len(caught) == 1


def test_what_other_libraries_leave_between_overlapping_fits_is_dropped():
    @contextmanager
    def fit():
        with filters_kept(), warnings.catch_warnings(action="ignore"):
            yield

    with warnings.catch_warnings(record=True, action="always") as caught:
        overlapping(fit(), fit())
        warnings.warn("heard", stacklevel=1)
    assert len(caught) == 1


def test_a_filter_holds_for_its_own_thread_and_category():
    with warnings.catch_warnings(record=True, action="always") as caught, filtered("ignore", UserWarning):
        warnings.warn("mine", stacklevel=1)
        warnings.warn("of another kind", RuntimeWarning, stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=("elsewhere",))).start()
        other.join()
        with pytest.raises(UserWarning), filtered("error"):
            warnings.warn("raised", stacklevel=1)
    assert [str(each.message) for each in caught] == ["of another kind", "elsewhere"]


def test_only_the_command_line_swaps_the_filters():
    package = Path(bo.__file__).parent
    swapping = [x for x in package.rglob("*.py") if "catch_warnings(" in x.read_text(encoding="utf-8")]
    assert {path.parent.name for path in swapping} <= {"cli"}


def test_fits_that_overlap_give_the_blas_threads_back():
    def in_a_thread(function):
        (thread := threading.Thread(target=function)).start()
        thread.join()

    limits = []
    in_a_thread(lambda: limits.append(threadpool_limits(2, "blas")))
    try:
        before = threadpool_info()
        overlapping(one_blas_thread(), one_blas_thread())
        assert threadpool_info() == before
    finally:
        in_a_thread(limits[0].restore_original_limits)

"""A job in a copy of the process gives what it would have given here, whatever becomes of the copy."""

import multiprocessing
import os
import signal
import sys
import time

import pytest

from bayes_oussm import InputError
from bayes_oussm.views import forking

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(forking, "core_count", lambda _: 2)


def test_a_large_result_comes_from_another_process():
    with forking.meanwhile(lambda: (os.getpid(), bytes(10**6))) as result:
        process, content = result()
    assert process != os.getpid()
    assert content == bytes(10**6)


def test_one_core_does_the_job_itself(monkeypatch):
    monkeypatch.setattr(forking, "core_count", lambda _: 1)
    with forking.meanwhile(os.getpid) as result:
        assert result() == os.getpid()


def test_a_copy_that_is_killed_or_cannot_start_loses_nothing(monkeypatch):
    here = os.getpid()
    with forking.meanwhile(lambda: os.getpid() == here or os.kill(os.getpid(), signal.SIGKILL)) as result:
        assert result() is True

    def refuse():
        raise OSError("Cannot allocate memory")

    monkeypatch.setattr(os, "fork", refuse)
    with forking.meanwhile(os.getpid) as result:
        assert result() == here


def test_an_error_is_raised_here_and_not_printed_there(capfd):
    def job():
        raise InputError("too few rows")

    with forking.meanwhile(job) as result, pytest.raises(InputError, match="too few rows"):
        result()
    assert not capfd.readouterr().err


def test_a_copy_ends_when_nobody_waits_for_it():
    before = set(multiprocessing.active_children())
    with forking.meanwhile(lambda: time.sleep(600)):
        (copy,) = set(multiprocessing.active_children()) - before
    assert not copy.is_alive()

import io
import sys
import threading

import pytest

import bayes_oussm as bo
from bayes_oussm.fitting import progress, search
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.written = lambda: terminal, threading.Event()

    def flush(self):
        if self.getvalue():
            self.written.set()


@pytest.mark.parametrize(
    ("terminal", "said"), [(False, "Sampling: 1,200 of 4,000, after 0:"), (True, "1200/4000")]
)
def test_a_log_gets_lines_and_a_terminal_a_bar(monkeypatch, terminal, said):
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with progress.showing_progress(True), progress.metered(progress.Meter("Sampling", 4000, 1200), bar=True):
        assert stream.written.wait(30) and sys.stderr is stream
    assert said in stream.getvalue() and ("after" in stream.getvalue()) != terminal


def test_unwanted_progress_starts_no_thread():
    before = threading.active_count()
    with progress.metered(progress.Meter("Sampling"), bar=True):
        assert threading.active_count() <= before


def test_a_search_takes_only_the_threads_that_it_has_memory_for(monkeypatch):
    data = bo.simulate(bo.Parameters([[0.3]], [[1.0]], 0.2, 0.0), range(60), seed=1)
    monkeypatch.setattr(search, "available_memory", lambda: 3.5 * 8 * 3 * search.MANY**2)
    assert search.Search(LikelihoodSpace(bo.OUSSM(data, 1).specification), 64).cores == 3

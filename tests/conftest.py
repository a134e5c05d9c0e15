import os
import signal
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests run in several processes.
os.environ.setdefault("PYTENSOR_FLAGS", "traceback__limit=0")  # Noting where each node was made is slow.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell has a job in the background ignore it.
if SHARED.is_dir():
    os.environ.setdefault("BAYES_OUSSM_DATA", str(SHARED / "upstream"))


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data, which is not part of the repository."""
    if not SHARED.is_dir():
        reason = "the third-party data are not at ../shared/data"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def unmeasured(monkeypatch):
    """Measuring the filter's error takes most of a small fit's time, and has tests of its own."""
    nothing = dict.fromkeys(("error", "error_sd", "standard_error"), float("nan"))
    monkeypatch.setattr("bayes_oussm.results.approximation.measure", lambda *_: nothing)


@pytest.fixture
def interpreted():
    """A scan is then run sooner than it would be compiled."""
    import pytensor

    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield

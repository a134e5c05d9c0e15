import sys

import pytest

from bayes_oussm.fitting.nutpie_import import put_off


@pytest.fixture
def unloaded(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("answer = 42")
    monkeypatch.syspath_prepend(tmp_path)
    yield "slow_to_load"
    sys.modules.pop("slow_to_load", None)


def test_a_module_that_is_put_off_loads_when_first_used(unloaded):
    with put_off(unloaded):
        stand_in = __import__(unloaded)
    assert unloaded not in sys.modules
    assert stand_in.answer == sys.modules[unloaded].answer == 42


def test_a_module_that_is_used_at_once_stays_loaded(unloaded):
    with put_off(unloaded):
        assert __import__(unloaded).answer == 42
    assert vars(sys.modules[unloaded])["answer"] == 42


def test_a_module_that_is_loaded_already_is_left_alone():
    with put_off("pytest"):
        assert __import__("pytest") is pytest
    assert sys.modules["pytest"] is pytest

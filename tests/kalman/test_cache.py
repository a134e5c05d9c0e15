import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest
from numba import types

from bayes_oussm.kalman import cache, compiling

DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: (
        content[: len(content) // 4].ljust(len(content) // 2, b"\0") + content[len(content) // 2 :]
    ),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "bayes_oussm"


def compiled(by=2.0):
    """Whether a small function had to be compiled, once it has given the right result."""

    def scaled(x):
        return by * x

    function = compiling.entry(scaled, types.float64)
    assert function(3.0) == 3 * by
    return not function._cache_hits


def halved(x):
    return x / 2


def test_a_closure_over_compiled_code_is_found_again(folder):
    def found(inner):
        def outer(x):
            return inner(x)

        return bool(compiling.entry(outer, types.float64)._cache_hits)

    assert [found(compiling.step(halved)) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_mended(folder, damage):
    assert compiled()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compiled(), compiled()] == [True, False]


def test_sound_code_in_the_wrong_file_is_not_run(folder):
    assert compiled(2.0) and compiled(5.0)
    one, other = folder.iterdir()
    one.write_bytes(other.read_bytes())
    assert compiled(2.0) + compiled(5.0) == 1


def test_each_processor_and_each_numba_has_files_of_its_own(monkeypatch):
    def name(*processor):
        return cache._Cache(compiled, "")._name((), SimpleNamespace(magic_tuple=lambda: processor))

    names = [name("x86_64", "nehalem", ""), name("x86_64", "znver1", ""), name("x86_64", "znver1", "+avx2")]
    assert name("x86_64", "nehalem", "") == names[0]
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert len({*names, name("x86_64", "nehalem", "")}) == 4


def test_a_cache_that_cannot_be_written_is_read_and_stops_nothing(folder, monkeypatch):
    def read_only(*_):
        raise OSError(30, "Read-only file system")

    assert compiled()
    monkeypatch.setattr(os, "mkdir", read_only)
    monkeypatch.setattr(cache, "write_whole", read_only)
    assert [compiled(), compiled(7.0), compiled(7.0)] == [False, True, True]


def test_ctrl_c_is_not_lost_in_a_callback_of_the_compiler():
    class Object:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), compiling._interruptible():
        Object()
        for _ in range(10**9):
            pass
    assert signal.getsignal(signal.SIGINT) is before


JOB = """
import bayes_oussm as bo
data = bo.simulate(bo.Parameters([[0.3]], [[1.0], [0.5]], 0.2, 0.0), range(60), seed=1)
post = bo.OUSSM(data, 1).sample(draws=50, tune=50, chains=1, starts=2, seed=1, progress=False)
print(post.points.theta.sum(), post.idata["log_likelihood"]["y"].sum().item())
"""


@pytest.mark.slow
def test_a_fit_survives_damage_to_each_file_of_a_warm_cache(tmp_path):
    def job():
        own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", JOB], env=own, capture_output=True, text=True, check=True
        )

    right, files = job().stdout, list(tmp_path.rglob("*.nbc"))
    assert len(files) > 5
    for path in files:
        for damage in DAMAGE.values():
            path.write_bytes(damaged := damage(path.read_bytes()))
            assert job().stdout == right and path.read_bytes() != damaged
    assert "Compiling" not in job().stderr

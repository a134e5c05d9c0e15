import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import bayes_oussm as bo
from bayes_oussm.fitting import nuts, sampling
from bayes_oussm.fitting.checkpoint import Checkpoint
from bayes_oussm.results.resuming import find_run

TRUTH = bo.Parameters([[0.3]], [[1.0], [0.5]], 0.2, 0.0)
QUICK = {"draws": 50, "tune": 50, "chains": 3, "starts": 2, "cores": 1, "progress": False}


def model(**options):
    return bo.OUSSM(bo.simulate(TRUTH, range(60), seed=1), 1, **options)


def assert_same(one, other):
    xr.testing.assert_identical(one.idata, other.idata)
    assert one.facts == other.facts


@pytest.fixture
def begun(monkeypatch):
    """Counts the chains that begin. Ctrl-C comes when `begun.most` have."""

    class Begun:
        count, most = 0, None

    def counting(*arguments):
        if Begun.count == Begun.most:
            Begun.most = None
            raise KeyboardInterrupt
        Begun.count += 1
        return make(*arguments)

    make = nuts.nutpie_model
    monkeypatch.setattr(nuts, "nutpie_model", counting)
    return Begun


@pytest.mark.lengthy
def test_a_stopped_run_goes_on_to_the_draws_of_an_unbroken_one(tmp_path, begun, monkeypatch):
    begun.most = 2
    with pytest.raises(KeyboardInterrupt):
        model().sample(directory=tmp_path, **QUICK)
    with monkeypatch.context() as patch:
        patch.delattr(sampling, "search_likelihood")
        resumed = model().sample(directory=tmp_path, **QUICK)
    assert begun.count == 3 and not resumed.partial
    assert_same(resumed, model().sample(seed=resumed.seed, **QUICK))

    for path in tmp_path.glob("*-[sc][eh]a*.npz"):
        if not path.name.endswith("chain-1.npz"):
            path.write_bytes(path.read_bytes()[:-30])
    assert_same(resumed, model().sample(directory=tmp_path, **QUICK))
    assert begun.count == 3 + 3 + 2


@pytest.mark.lengthy
@pytest.mark.parametrize("on_disk", [True, False])
def test_the_draws_so_far_are_marked_as_partial(tmp_path, begun, on_disk):
    own, options = model(), QUICK | {"directory": tmp_path if on_disk else None}
    with pytest.raises(bo.InputError, match="no draws so far"):
        own.sample(partial=True, **options)
    begun.most = 2
    with pytest.raises(KeyboardInterrupt, match="partial=True"):
        own.sample(**options)
    with pytest.raises(bo.InputError, match="no draws so far"):
        own.sample(partial=True, **options | {"tune": 51})
    (model() if on_disk else own).sample(partial=True, **options).save(tmp_path / "fit.nc")
    assert begun.count == 2
    post = bo.load(tmp_path / "fit.nc")
    assert post.partial and "2 of its 3 chains" in post.warnings[0] and post.settings["chains"] == 2
    whole = model().sample(seed=post.seed, **QUICK)
    np.testing.assert_array_equal(post.idata["posterior"]["rate"], whole.idata["posterior"]["rate"][:2])


@pytest.mark.lengthy
def test_ctrl_c_keeps_the_draws_of_a_chain_that_is_under_way(monkeypatch):
    class Interrupting(nuts.Meter):
        def __setattr__(self, name, value):
            if name == "done" and value > 200:
                raise KeyboardInterrupt
            super().__setattr__(name, value)

    monkeypatch.setattr(nuts, "Meter", Interrupting)
    own, options = model(), QUICK | {"chains": 1, "seed": 1, "leave_one_out": False}
    with pytest.raises(KeyboardInterrupt):
        own.sample(**options | {"draws": 200_000})
    monkeypatch.undo()
    post = own.sample(partial=True, **options | {"draws": 200_000})
    assert post.partial and 150 <= post.settings["draws"] < 200_000
    short = model().sample(**options | {"draws": post.settings["draws"]})
    np.testing.assert_allclose(post.idata["posterior"]["rate"], short.idata["posterior"]["rate"])


def test_a_change_of_any_kind_is_another_run(tmp_path):
    def stem(own=None, start=None, seed=1, **settings):
        run = find_run((own or model()).specification, {"draws": 50} | settings, start, seed, tmp_path, None)
        return run.checkpoint.stem

    frame = bo.simulate(TRUTH, range(60), seed=1)
    nudged = frame.copy()
    nudged.iloc[30, 1] += 1e-12
    models = [bo.OUSSM(nudged, 1), bo.OUSSM(frame.set_axis(2.0 * frame.index), 1), bo.OUSSM(frame, 2)]
    models += [model(trend=True), model(fixed={"mean": 0}), model(priors={"series_sd": 2.0})]
    start = model()._given(TRUTH)
    stems = [stem(), stem(seed=2), stem(seed=None), stem(draws=51), stem(start=start), *map(stem, models)]
    assert len(set(stems)) == len(stems)
    assert [stem(), stem(seed=None), stem(draws=np.int64(51))] == [stems[0], stems[2], stems[3]]


def test_a_damaged_part_is_never_read_as_other_numbers(tmp_path):
    arrays = {"x": np.arange(1.0, 9.0), "y": np.array(True)}
    Checkpoint(tmp_path / "run").put("part", arrays)
    (path,) = tmp_path.iterdir()
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 7):
        for content in (whole[:at], whole[:at] + bytes(7) + whole[at + 7 :]):
            path.write_bytes(content)
            if (read := Checkpoint(tmp_path / "run").get("part")) is None:
                refused += 1
            else:
                np.testing.assert_equal(read, arrays)
    assert refused > len(whole) / 7


def test_a_folder_that_fails_does_not_stop_the_run(tmp_path, caplog):
    checkpoint = Checkpoint(tmp_path / "gone" / "run")
    for name in "ab":
        checkpoint.put(name, {"x": np.ones(1)})
    assert checkpoint.get("b") == {"x": 1} and len(caplog.records) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_that_is_killed_at_any_moment_resumes_to_the_same_draws(tmp_path):
    bo.simulate(TRUTH, range(100), seed=1).rename_axis("day").to_csv(tmp_path / "data.csv")

    def job(out):
        options = f"fit data.csv --factors 1 --chains 12 --draws 1500 --seed 1 --cores 1 --out {out}"
        return subprocess.Popen([sys.executable, "-m", "bayes_oussm", *options.split()], cwd=tmp_path)

    for out in ("warming", "unbroken"):
        start = time.monotonic()
        assert job(out).wait() == 0
    seconds, unbroken = time.monotonic() - start, bo.load(tmp_path / "unbroken" / "fit.nc")
    killed = 0
    for k, share in enumerate((np.arange(10) + np.random.default_rng().random(10)) / 11):
        first = job(k)
        time.sleep(share * seconds)
        first.kill()
        killed += first.wait() == -signal.SIGKILL
        left = sorted(path.name.split("-", 1)[-1] for path in (tmp_path / str(k)).rglob("*.*"))
        print(f"Killed after {share * seconds:.1f} s, leaving {left}")
        if (tmp_path / str(k) / "unfinished").exists() or not (tmp_path / str(k) / "fit.nc").exists():
            assert job(k).wait() == 0
        assert_same(bo.load(tmp_path / str(k) / "fit.nc"), unbroken)
        assert {*(x.name for x in (tmp_path / str(k)).iterdir())} == {
            x.name for x in (tmp_path / "unbroken").iterdir()
        }
    assert killed >= 5

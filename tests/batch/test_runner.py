import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.batch import runner
from bayes_oussm.results.fingerprint import fingerprint

TASKS = {f"task {k}": {"scale": k} for k in range(6)}


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture
def draw():
    def draw(scale, seed):
        return {"x": scale * np.random.default_rng(seed).normal(), "pair": np.arange(2)}

    return draw


def stamp(seed, **_):
    return {"at": time.perf_counter_ns()}


@pytest.mark.lengthy
def test_results_depend_on_the_seed_and_the_name_alone(draw, threads):
    local = bo.run_many(draw, TASKS, seed=3)
    assert list(local.index) == list(TASKS) and local["error"].isna().all() and local["seed"].is_unique
    some = dict(reversed(list(TASKS.items())[2:]))
    pd.testing.assert_frame_equal(bo.run_many(draw, some, seed=3, executor=threads), local.loc[list(some)])
    assert not set(bo.run_many(draw, TASKS, seed=4, executor=threads)["seed"]) & set(local["seed"])


@pytest.mark.lengthy
def test_a_dask_cluster_gives_the_same_table(draw, threads):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    data = bo.simulate(bo.Parameters([[0.3]], [[1.0], [0.5]], 0.2, 0.0), range(80), seed=1)
    compare = partial(bo.compare, data, [1, 2], method="mle", starts=2, progress=False)
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        there = bo.run_many(draw, TASKS, executor=client.get_executor())
        compared = compare(executor=client.get_executor())
        with pytest.raises(bo.InputError, match="get_executor"):
            bo.run_many(draw, TASKS, executor=client)
    pd.testing.assert_frame_equal(there, bo.run_many(draw, TASKS, executor=threads))
    pd.testing.assert_frame_equal(compared.table, compare().table)


def test_a_failed_task_is_a_row_and_is_tried_again(threads, tmp_path, caplog):
    def read(path, seed):
        return {"text": path.read_text()}

    tasks = {("file", k): {"path": tmp_path / f"{k}.txt"} for k in range(2)}
    (tmp_path / "0.txt").write_text("here")
    table = bo.run_many(read, tasks, executor=threads, directory=tmp_path)
    assert table.loc[("file", 0), "text"] == "here"
    assert table.loc[("file", 1), "error"].startswith("FileNotFoundError")
    assert "1 of 2 tasks failed" in caplog.text
    (tmp_path / "1.txt").write_text("now")
    assert bo.run_many(read, tasks, executor=threads, directory=tmp_path)["text"].tolist() == ["here", "now"]


@pytest.mark.parametrize("result", [3, {"x": object()}, {"error": 0.1}, {1: 2}])
def test_a_result_that_is_no_row_is_an_error(result, threads):
    assert bo.run_many(lambda seed: result, {"a": {}}, executor=threads)["error"].notna().all()


@pytest.mark.slow
def test_a_task_that_ends_its_process_fails_alone():
    def fragile(scale, seed):
        return {"x": scale} if scale != 2 else os._exit(1)

    assert bo.run_many(fragile, TASKS)["error"].notna().tolist() == [k == 2 for k in range(6)]


def test_only_an_unchanged_task_is_answered_from_the_directory(threads, tmp_path):
    def run(function=stamp, seed=0, value=0.0):
        frame = pd.DataFrame({"y": np.append(np.zeros(5000), value)})
        tasks = {"a": {"frame": frame}}
        return bo.run_many(function, tasks, seed=seed, executor=threads, directory=tmp_path)["at"].item()

    def closing_over(factor):
        return lambda seed, frame: {"at": factor * time.perf_counter_ns()}

    first = run()
    assert run() == first
    changed = [run(seed=1), run(value=1e-12), run(partial(stamp, more=1)), run(closing_over(1))]
    assert min(changed) > first and run(closing_over(-1)) < 0
    for path in tmp_path.glob("*.json"):
        path.write_text(path.read_text()[:20])
    assert run() > max(changed)


def test_a_function_is_known_by_its_helpers_and_constants():
    def made(source):
        space = {"__name__": "study"}
        exec(source, space)
        return fingerprint(space["task"])

    source = "SIZE = 5\ndef helper(): return SIZE + 1\ndef task(seed): return {'x': helper()}"
    assert made(source) == made(f"# A comment.\nUNUSED = 1\n{source}")
    assert len({made(source), made(source.replace("5", "6")), made(source.replace("+", "-"))}) == 3


def test_priors_are_known_by_their_parameters():
    import pymc as pm

    priors = [pm.Normal.dist(0, 1), pm.Normal.dist(0, 1), pm.Normal.dist(0, 2), pm.Laplace.dist(0, 1)]
    first, same, *others = map(fingerprint, priors)
    assert first == same and len({first, *others}) == 3


def test_any_two_different_priors_are_told_apart():
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.compile.ops import wrap_py

    elsewhere = ModuleType("elsewhere")

    def from_another_module(k):
        elsewhere.centre = k
        return pm.CustomDist.dist(logp=lambda v: -((v - elsewhere.centre) ** 2))

    def own_op(k):
        class Shift(pytensor.graph.Op):
            __props__, itypes, otypes = (), [pt.dscalar], [pt.dscalar]

            def perform(self, node, inputs, outputs):
                outputs[0][0] = inputs[0] + k

        return Shift()

    grid, kinds = np.linspace(0, 1, 2000), (pm.LogNormal, pm.Gumbel)
    makers = [
        lambda k: pm.Truncated.dist(kinds[k].dist(1.0, 0.5), upper=5.0),
        lambda k: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), kinds[k].dist(1.0, 0.5)]),
        lambda k: pm.CustomDist.dist(logp=lambda v: -((v - k) ** 2)),
        lambda k: pm.CustomDist.dist(logp=lambda v: -((v[1] - k) ** 2)),
        lambda k: pm.CustomDist.dist(dist=lambda size: pm.Normal.dist(k, size=size)),
        lambda k: pm.CustomDist.dist(random=lambda rng, size: rng.normal(k, size=size)),
        lambda k: pm.Interpolated.dist(grid, 1 + k * (np.arange(2000) == 1000)),
        lambda k: pm.Normal.dist(pytensor.shared(float(k))),
        lambda k: pm.Normal.dist(pt.linalg.qr(np.ones((2, 2)))[k]),
        lambda k: pm.Normal.dist(
            wrap_py([pt.dscalar], [pt.dscalar])(lambda x: x + k)(pt.constant(0, dtype="float64"))
        ),
        lambda k: pm.Normal.dist(own_op(k)(pt.constant(0, dtype="float64"))),
        from_another_module,
    ]
    digests = [[fingerprint(make(k)) for make in makers for k in (0, 1)] for _ in range(2)]
    assert digests[0] == digests[1] and len(set(digests[0])) == 2 * len(makers)


@pytest.mark.parametrize(("memory", "workers", "cores"), [(100, 4, 2), (2.5, 2, 4), (0.1, 1, 8)])
def test_workers_share_the_jobs_cores_and_fit_its_memory(monkeypatch, memory, workers, cores):
    def pool(count):
        sizes.append(count)
        return ThreadPoolExecutor(count)

    sizes = []
    monkeypatch.setattr("bayes_oussm.fitting.threads.allowed_cores", lambda: 8)
    monkeypatch.setattr(runner, "available_memory", lambda: memory * runner.WORKER_MEMORY)
    monkeypatch.setattr(runner, "_pool", pool)
    table = bo.run_many(lambda seed: {"cores": runner.core_count(None)}, {k: {} for k in range(4)})
    assert sizes == [workers] and table["cores"].tolist() == [cores] * 4


@pytest.mark.lengthy
def test_a_worker_ends_with_its_caller_without_asking_posix():
    watching = "import os, sys, time\nfrom bayes_oussm.batch.runner import _end_with\ndel os.getppid\n"
    watching += "_end_with(int(sys.argv[1])); print(flush=True); time.sleep(600)"
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as caller:
        worker = subprocess.Popen([sys.executable, "-c", watching, str(caller.pid)], stdout=subprocess.PIPE)
        try:
            assert worker.stdout.readline() and worker.poll() is None
            caller.kill()
            worker.communicate(timeout=60)
            assert worker.returncode == 1
        finally:
            worker.kill()


SCRIPT = """
import sys, time, pathlib, bayes_oussm as bo, pandas as pd
def work(k, frame, seed):
    while k >= 3 and not pathlib.Path("go").exists():
        time.sleep(0.05)
    return {"late": pathlib.Path("go").exists()}
frame = pd.DataFrame({"who": ["a", "b"]}, pd.date_range("2020", periods=2, tz="UTC"))
print(bo.run_many(work, {k: {"k": k, "frame": frame} for k in range(5)}, directory="out")["late"].tolist())
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_an_unguarded_script_that_is_killed_resumes_from_standard_input(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, "study.py"], cwd=tmp_path, stdout=subprocess.PIPE) as first:
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("out/*.json"))) < 3 and time.monotonic() < deadline:
            time.sleep(0.05)
        first.send_signal(signal.SIGKILL)
        first.communicate(timeout=60)  # The pipe closes only once the workers have gone too.
    (tmp_path / "go").touch()
    second = subprocess.run(
        [sys.executable, "-"], input=SCRIPT, cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert second.stdout.strip() == "[False, False, False, True, True]", second.stderr


@pytest.mark.slow
def test_it_runs_in_a_notebook(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    (tmp_path / "go").touch()
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SCRIPT)])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    assert str([True] * 5) in "".join(output.get("text", "") for output in notebook.cells[0].outputs)


@pytest.mark.slow
def test_nine_thousand_tasks_are_written_and_found_again(draw, tmp_path):
    tasks = {(scenario, k): {"scale": k} for scenario in range(90) for k in range(100)}
    first = bo.run_many(draw, tasks, directory=tmp_path)
    assert first["error"].isna().all() and first["seed"].is_unique and len(list(tmp_path.iterdir())) == 9000
    closed = ThreadPoolExecutor()
    closed.shutdown()
    pd.testing.assert_frame_equal(bo.run_many(draw, tasks, directory=tmp_path, executor=closed), first)


@pytest.mark.parametrize(
    ("tasks", "message"),
    [
        ([{"x": 1}], "must map each name"),
        ({"a": 1}, "must map each name"),
        ({"a": {"seed": 1}}, "its own seed"),
        ({object(): {}}, "JSON values"),
        ({"a": {"x": threading.Lock()}}, "cannot be recognised"),
    ],
)
def test_bad_tasks_are_refused(tasks, message, tmp_path):
    with pytest.raises(bo.InputError, match=message):
        bo.run_many(stamp, tasks, directory=tmp_path)

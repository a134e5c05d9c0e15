import io
import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import halfnorm, norm

import bayes_oussm as bo
from bayes_oussm.batch import runner
from bayes_oussm.maps import cells, fitter, running
from models.maps import records

ENDS = ["rate_lower", "rate", "rate_upper"]
HERE = {"cores": 1, "progress": False}


def grid(rows=2, columns=3, length=40):
    values = records(length, 2, 0.3, rows * columns, 0).to_numpy().reshape(length, rows, columns)
    coords = {
        "time": pd.date_range("2020", periods=length),
        "lat": np.arange(rows),
        "lon": np.arange(columns),
    }
    return xr.DataArray(values.copy(), coords, name="sst")


def raised(maps):
    return set(maps["flag"].to_numpy()[maps["flags"].to_numpy()])


def by_quadrature(series):
    """The default posterior of the rate from its definition, by dense algebra on a grid."""
    times, y = series.index.to_numpy(), series.to_numpy()
    sd, fastest, slowest = y.std(), 4.0, 1 / np.ptp(times)
    z = np.linspace(-4.5, 4.5, 91)
    rates = fastest * np.logaddexp(0, np.log(slowest / fastest) * (1 / 2 - z / 4))
    sizes, logs = (np.arange(60) + 0.5) / 20, []
    for rate in rates:
        values, vectors = np.linalg.eigh(np.exp(-rate * np.abs(times[:, None] - times)) / (2 * rate))
        one, data = vectors.sum(axis=0), (y - y.mean()) / sd @ vectors
        variances = sizes[:, None, None] ** 2 * (1 + 2 * rate) * values + sizes[:, None] ** 2
        precision = (one**2 / variances).sum(-1) + 1 / 2.5**2
        distance = (data**2 / variances).sum(-1) - (one * data / variances).sum(-1) ** 2 / precision
        prior = halfnorm.logpdf(sizes)[:, None] + halfnorm.logpdf(sizes)
        logs.append(logsumexp(prior - (np.log(variances).sum(-1) + np.log(precision) + distance) / 2))
    weights = np.exp(logs + norm.logpdf(z) - logsumexp(logs + norm.logpdf(z)))
    return np.interp([0.025, 0.5, 0.975], np.cumsum(weights) - weights / 2, np.log(rates))


def assert_near(cell, exact):
    found = np.log([cell[end].item() for end in ENDS])
    np.testing.assert_allclose(found, exact, atol=np.ptp(exact) / 10)


@pytest.mark.lengthy
def test_the_posterior_is_that_of_dense_algebra_in_any_units():
    kinds = [(1, 0.0, 1.0), (5, 0.5, 1e4), (0.01, 0.0, 1e-3), (100, 0.1, 1.0)]
    data = pd.concat(
        [unit * (50 + records(32, *kind, 1, 3)) for *kind, unit in kinds], axis=1, ignore_index=True
    )
    maps = bo.fit_each(data, **HERE)
    assert not maps["flags"].sel(flag="nuts").any()
    for k in data:
        assert_near(maps.isel(series=k), by_quadrature(data[k]))
    np.testing.assert_allclose(maps["half_life_lower"], np.log(2) / maps["rate_upper"])


@pytest.mark.lengthy
def test_a_cell_that_fails_its_check_falls_back_on_nuts(monkeypatch):
    monkeypatch.setattr(fitter, "WANTED", 10**6)
    series = records(32, 3, 0.3, 1, 1)[0]
    cell = bo.fit_each(series, **HERE).squeeze()
    assert "nuts" in raised(cell)
    assert_near(cell, by_quadrature(series))


def option_cases():
    data = records(60, 4, 0.3, 2, 2).add_prefix("y")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(20 * np.exp(data / 2)), data.index, data.columns)
    yield pytest.param(data, {"fixed": {"noise_sd": 0.2, "mean": 0}}, id="fixed")
    yield pytest.param(data, {"dynamics": "stable", "trend_df": 3, "period": 12}, id="terms")
    yield pytest.param(data, {"window": 1, "changing": "trend"}, id="changing")
    yield pytest.param(data, {"events": pd.DataFrame({"name": ["a"], "start": [20]})}, id="events")
    yield pytest.param(data, {"family": "student_t", "initial": "free"}, id="student_t")
    yield pytest.param(data, {"outliers": True}, id="outliers")
    yield pytest.param(data, {"known_sd": {"y0": 0.1, "y1": 0.3}}, id="known_sd")
    yield pytest.param(
        counts.assign(n=np.tile([1, 2], 30)),
        {"family": "poisson", "exposure": "n", "sweeps": True},
        id="counts",
    )


@pytest.mark.slow
@pytest.mark.parametrize(("data", "options"), list(option_cases()))
def test_options_give_the_posterior_of_nuts(data, options):
    cell = bo.fit_each(data, **options, **HERE).sel(series="y1")
    options = options | ({"known_sd": {"y1": 0.3}} if "known_sd" in options else {})
    post = bo.OUSSM(data.drop(columns="y0"), 1, **options).sample(draws=1000, seed=0, starts=4, **HERE)
    assert "nuts" not in raised(cell)
    assert_near(cell, np.log(post.rates().loc[1, ENDS].to_numpy(float)))


@pytest.mark.lengthy
def test_each_subject_is_fitted_with_all_its_series():
    def subject(name, rate, length):
        truth = bo.Parameters([[rate]], [[1.0], [0.7]], 0.1, 0.0)
        return bo.simulate(truth, range(length), seed=1).assign(who=name, arm=name.upper())

    data = pd.concat([subject("a", 0.8, 300), subject("b", 0.1, 400), subject("c", 0.1, 2)])
    maps = bo.fit_each(data, by="subject", subject="who", group="arm", **HERE)
    assert maps["group"].to_numpy().tolist() == ["A", "B", "C"]
    assert maps["n_values"].to_numpy().tolist() == [600, 800, 4]
    alone = bo.OUSSM(data.query("who == 'b'").drop(columns=["who", "arm"]), 1)
    post = alone.sample(draws=1000, seed=0, starts=4, leave_one_out=False, **HERE)
    assert_near(maps.sel(subject="b"), np.log(post.rates().loc[1, ENDS].to_numpy(float)))
    assert maps["rate_lower"][0] > maps["rate_upper"][1]
    assert raised(maps.sel(subject="c")) == {"failed"}


@pytest.mark.lengthy
def test_bad_cells_are_flagged_and_change_no_other():
    good = grid(3, 3, 200)
    bad = good.copy()
    bad[:, 0, 0], bad[:, 0, 1], bad[2:, 0, 2], bad[5, 1, 0], bad[7, 1, 1] = np.nan, 4.0, np.nan, np.inf, -999
    bad[:, 1, 2] += 3 * np.sin(np.arange(200))
    maps = bo.fit_each(bad.transpose("lon", "time", "lat")[:, ::-1], **HERE).transpose("lat", "lon", ...)
    assert raised(maps.isel(lat=0, lon=0)) == {"empty"}
    for lat, lon, cause in (0, 1, "constant"), (0, 2, "Too few"), (1, 0, "infinite"):
        assert raised(maps.isel(lat=lat, lon=lon)) == {"failed"}
        assert cause in maps["error"][lat, lon].item() and np.isnan(maps["rate"][lat, lon])
    assert "code" in raised(maps.isel(lat=1, lon=1)) and "misfit" in raised(maps.isel(lat=1, lon=2))
    assert not maps["flags"][2].any()
    np.testing.assert_array_equal(maps["rate"][2], bo.fit_each(good[:, 2], **HERE)["rate"])


@pytest.mark.lengthy
def test_changes_pass_at_a_false_discovery_rate(tmp_path):
    data = records(300, 2, 0.0, 4, 5)
    data[3] *= np.exp(np.linspace(-1, 1, 300))
    maps = bo.fit_each(data, changing={"shocks": "trend"}, fixed={"noise_sd": 0}, fdr=0.01, **HERE)
    own = maps.sel(of="shocks", term="trend")
    assert own["discovery"].to_numpy().tolist() == [False, False, False, True]
    assert own["ratio"][3].item() == pytest.approx(np.exp(2), rel=0.4) and 0 < own["p_value"][3] < 1e-6
    assert "not independent" in bo.report(maps, tmp_path / "report.html").read_text()


@pytest.mark.lengthy
def test_files_in_parts_give_the_result_of_the_array(tmp_path, monkeypatch):
    array = grid()
    whole = bo.fit_each(array, **HERE)
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    array.to_zarr(tmp_path / "a.zarr", consolidated=False)
    monkeypatch.setattr(cells, "SLAB", 80)
    for data in tmp_path / "a.nc", tmp_path / "a.zarr", array.chunk(lat=1), bo.read(tmp_path / "a.nc"):
        xr.testing.assert_equal(bo.fit_each(data, **HERE), whole)
    part = bo.fit_each(tmp_path / "a.nc", where={"lon": slice(1, 2)}, **HERE)
    xr.testing.assert_equal(part, whole.sel(lon=[1, 2]))


@pytest.mark.lengthy
def test_a_run_resumes_and_notices_other_values(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "BLOCK", 2)
    array, fitted, real = grid(), [], fitter._fit

    def counted(*arguments):
        fitted.append(1)
        if len(fitted) == 6:
            raise KeyboardInterrupt
        return real(*arguments)

    whole = bo.fit_each(array, **HERE)
    monkeypatch.setattr(fitter, "_fit", counted)
    with pytest.raises(KeyboardInterrupt):
        bo.fit_each(array, directory=tmp_path, **HERE)
    next(tmp_path.iterdir()).write_bytes(b"PK damaged")
    xr.testing.assert_identical(bo.fit_each(array, directory=tmp_path, **HERE), whole)
    assert len(fitted) == 6 + 4
    array[3, 0, 0] += 1
    assert bo.fit_each(array, directory=tmp_path, **HERE)["rate"][0, 0] != whole["rate"][0, 0]
    assert len(fitted) == 10 + 2


@pytest.mark.slow
def test_a_killed_command_and_a_cluster_that_loses_a_worker_give_the_same(tmp_path):
    from distributed import Client, LocalCluster

    array, out = grid(8, 80, 32), tmp_path / "out"
    whole = bo.fit_each(array, fixed={"noise_sd": 0}, **HERE)
    array.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    command = [sys.executable, "-m", "bayes_oussm", "fit-each", tmp_path / "a.nc", "--out", out]
    command += ["--fixed", "noise_sd=0", "--json"]
    with subprocess.Popen([*command, "--cores", "1"]) as process:
        while not list(out.glob("unfinished/*.npz")) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 0 < len(list(out.glob("unfinished/*.npz"))) < 5
    assert json.loads(subprocess.check_output([*command, "--cores", "2"]))["cells"] == 640
    xr.testing.assert_equal(xr.load_dataset(out / "maps.nc"), whole)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        before, real = client.run(os.getpid), running.Gathered.add

        def add(self, *arguments):
            if not self.numbers:
                os.kill(next(iter(before.values())), 9)
            real(self, *arguments)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(running.Gathered, "add", add)
            patch.setattr(fitter, "_fit", None)  # No cell can be fitted in this process.
            xr.testing.assert_identical(bo.fit_each(array.chunk(lat=2), fixed={"noise_sd": 0}), whole)


@pytest.mark.slow
def test_a_stream_of_tasks_outlives_a_process_that_one_of_them_kills():
    def task(x):
        return os._exit(1) if x == 1 else x * x

    found = dict(runner.streamed(task, ((x, {"x": x}) for x in range(12)), None, 2))
    assert found.pop(1).error and {x: each.value for x, each in found.items()} == {x: x * x for x in found}
    assert len(found) == 11


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fdr": 2}, "fdr must"),
        ({"by": "subject"}, "column of subjects"),
        ({"priors": "flat"}, "Flat priors"),
        ({"family": "normal"}, "family"),
        ({"harmonics": 2}, "needs the period"),
        ({"variable": "sst"}, "name of a file"),
        ({"family": {"a": "poisson"}}, "one family"),
    ],
)
def test_options_that_no_cell_could_take_are_refused(options, cause):
    with pytest.raises(bo.InputError, match=cause):
        bo.fit_each(grid(), **options)


def test_the_limit_is_that_of_a_map_and_not_that_of_a_joint_fit():
    text = (
        pd.DataFrame(np.nan, pd.Index([1, 2, 3, 4, 5, 6], name="day"), range(2001))
        .add_prefix("s")
        .fillna(1)
        .to_csv()
    )
    with pytest.raises(bo.InputError, match="fit-each"):
        bo.read(io.StringIO(text))
    with pytest.raises(bo.InputError, match=r"No cell could be fitted.*no values"):
        bo.fit_each(pd.DataFrame(np.nan, range(6), range(2001)), **HERE)
    huge = xr.DataArray(np.broadcast_to(0.0, (9, 4000, 4000)), {"time": range(9)}, ("time", "y", "x"))
    with pytest.raises(bo.InputError, match="16,000,000 cells"):
        bo.fit_each(huge)


@pytest.mark.lengthy
def test_white_noise_keeps_the_long_tail_of_its_half_life():
    """A signal that is too faint to show may be as slow as the prior allows."""
    series = records(365, 0.01, 0.0, 5, (1, 3))[2]
    post = bo.OUSSM(series, 1).sample(seed=0, starts=6, leave_one_out=False, **HERE)
    exact = np.log(post.rates().loc[1, ENDS].to_numpy(float))
    for seed in range(4):
        cell = bo.fit_each(series, seed=seed, **HERE).squeeze()
        np.testing.assert_allclose(np.log([cell[end] for end in ENDS]), exact, atol=np.ptp(exact) / 10)

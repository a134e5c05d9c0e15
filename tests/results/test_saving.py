import inspect
import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import cohort, uneven
from scipy import stats

import bayes_oussm as bo
from bayes_oussm.model.dynamics.priors import coupling_scale

NAMES = {"y1": "a/b c", "y2": "Écoli", "y3": " µ/=1"}
FIXTURES = Path(__file__).parent / "saved"


def dated(frame):
    origin = pd.Timestamp("2021-03-01", tz="Europe/Berlin")
    return frame.rename(columns=NAMES).set_axis(
        origin + pd.to_timedelta(np.round(frame.index * 24), unit="h")
    )


@pytest.fixture(scope="module")
def fits():
    quick = {"draws": 20, "tune": 60, "chains": 2, "starts": 4, "seed": 1, "progress": False}
    terms = {"subject": "who", "covariates": ["dose", "diet"], "period": 20, "trend": True}
    return {
        "mle": bo.OUSSM(dated(uneven()), 2).fit_mle(starts=4),
        "nuts": bo.OUSSM(dated(uneven()), 2).sample(**quick),
        "shared": bo.OUSSM(cohort().drop(columns="arm"), 2, **terms).fit_map(starts=4),
        "partial": bo.OUSSM(dated(cohort()), 2, group="arm", pooling="partial", **terms).sample(**quick),
    }


def answers(fit):
    times = fit.data.to_index(fit.data.times.max() + np.array([1.0, 2.5]))
    covariates = {"dose": [1.0, 2.0], "diet": "b"} if fit.model.regression.covariates else None
    facts = (
        type(fit).__name__,
        fit.method,
        fit.seed,
        fit.settings,
        fit.versions,
        fit.warnings,
        fit.aic,
        fit.bic_paper,
    )
    return facts, fit.summary(), fit.rates(), fit.forecast(times, covariates=covariates)


@pytest.mark.lengthy
def test_fits_of_every_kind_give_identical_answers_in_a_new_process(fits, tmp_path):
    for name, fit in fits.items():
        fit.save(tmp_path / f"{name}.nc")
    program = (
        "import pickle, sys, numpy as np, bayes_oussm as bo\n"
        f"{inspect.getsource(answers)}\n"
        f"pickle.dump([answers(bo.load(name + '.nc')) for name in {list(fits)}], sys.stdout.buffer)"
    )
    output = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    for loaded, fit in zip(pickle.loads(output), fits.values(), strict=True):
        facts, summary, rates, forecast = answers(fit)
        assert loaded[0] == facts
        pd.testing.assert_frame_equal(loaded[1], summary, check_exact=True)
        pd.testing.assert_frame_equal(loaded[2], rates, check_exact=True)
        xr.testing.assert_identical(loaded[3], forecast)


def test_arviz_opens_the_file_as_it_is(fits, tmp_path):
    fits["nuts"].save(tmp_path / "fit.nc")
    tree = az.from_netcdf(tmp_path / "fit.nc")
    assert az.summary(tree, var_names="noise_var").index.tolist() == [
        f"noise_var[{name}]" for name in fits["nuts"].data.series
    ]
    xr.testing.assert_equal(tree["log_likelihood"]["y"], fits["nuts"].idata["log_likelihood"]["y"])


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "mle"), (1, "partial"), (2, "counts"), (2, "cohort"), (3, "ages"), (3, "rounded")],
)
def test_fits_of_each_format_version_still_open(version, name):
    """The files hold simulated data. They are never to be written again."""
    fit, kept = (
        bo.load(FIXTURES / f"version_{version}_{name}.nc"),
        json.loads((FIXTURES / f"version_{version}.json").read_text())[name],
    )
    facts, summary, rates, forecast = answers(fit)
    assert list(fit.data.series) == kept["series"]
    assert list(fit.warnings) == kept["warnings"]
    assert facts[-2] == pytest.approx(kept["aic"], rel=1e-12)
    np.testing.assert_allclose(rates["rate"], kept["rate"], rtol=1e-9)
    # A point fit's intervals of its rates are not stored, and the recorded ones were normal.
    stored = ~summary.index.str.match("rate|half_life") | (fit.method == "nuts")
    np.testing.assert_allclose(
        summary["lower"][stored], np.array(kept["lower"])[stored], rtol=1e-9, atol=1e-12
    )
    if fit.data.known_sd is not None:  # The recorded forecast is for samples without a known error.
        forecast = fit.forecast(forecast["time"], known_sd=0)
    np.testing.assert_allclose(forecast["observation_upper"], kept["forecast_upper"], rtol=1e-7)


def test_what_only_the_package_needs_works_but_is_not_listed():
    fit = bo.load(FIXTURES / "version_2_counts.nc")
    assert fit.points.size >= 1
    assert fit.model.specification is fit.specification
    listed = {name for thing in (fit, type(fit), fit.model, bo.OUSSM) for name in dir(thing)}
    assert not {"points", "facts", "specification", "variant"} & listed
    assert {"rates", "sample"} <= listed


def test_a_saved_fit_keeps_the_prior_of_its_couplings(tmp_path):
    fit = bo.OUSSM(bo.load(FIXTURES / "version_1_mle.nc").data, 3).fit_mle(starts=1)
    fit.save(tmp_path / "new.nc")
    tree = xr.load_datatree(tmp_path / "new.nc")
    description = json.loads(tree.attrs["model"])
    del description["priors"]["tempered_couplings"]
    tree.attrs["model"] = json.dumps(description)
    tree.to_netcdf(tmp_path / "old.nc", engine="h5netcdf")
    bo.load(tmp_path / "old.nc").save(tmp_path / "again.nc")
    slow, fast = fit.model.priors.rate_range
    for name, scale in ("again", 4 / 2**0.5), ("new", (4 * (slow * fast) ** 0.5) ** 0.5):
        priors = bo.load(tmp_path / f"{name}.nc").model.priors
        np.testing.assert_allclose(coupling_scale(priors, np.full(3, 4 - slow), 3), scale)
    np.testing.assert_allclose(
        coupling_scale(bo.load(tmp_path / "again.nc").model.priors, np.full(2, 4 - slow), 2), 4
    )


@pytest.mark.lengthy
def test_a_saved_fit_keeps_the_prior_of_its_contrast(fits, tmp_path):
    bo.load(FIXTURES / "version_1_partial.nc").save(tmp_path / "old.nc")
    fits["partial"].save(tmp_path / "new.nc")
    for name, width in ("old", 1.0), ("new", 2.5):
        model = bo.load(tmp_path / f"{name}.nc").model
        assert f"sd {width:g}," in model.priors.describe("group_effect")
        density = pm.logp(model.to_pymc()["group_effect"], 1.0).eval(mode="FAST_COMPILE")
        assert density == pytest.approx(stats.norm.logpdf(1.0, scale=width))


@pytest.fixture
def saved(fits, tmp_path):
    fits["mle"].save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(bo.InputError, match="cut short"):
        bo.load(saved)


def test_a_foreign_or_missing_file_is_named(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name, message in (
        ("table.csv", "not a saved fit"),
        ("other.nc", "not a saved fit"),
        ("none.nc", "No such file"),
    ):
        with pytest.raises(bo.InputError, match=message):
            bo.load(tmp_path / name)


def test_a_newer_format_is_named(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bo.InputError, match=r"format version 99.*Upgrade"):
        bo.load(saved)


def test_an_earlier_file_is_replaced_only_when_asked(fits, saved):
    with pytest.raises(bo.InputError, match="overwrite=True"):
        fits["nuts"].save(saved)
    assert bo.load(saved).method == "mle"
    fits["nuts"].save(saved, overwrite=True)
    assert bo.load(saved).method == "nuts"


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_in_mid_write_leaves_the_earlier_file_whole(saved, killed):
    """A limit on file size fails the write as a full disk does or, through its signal, kills the writer."""
    before = saved.read_bytes()
    program = (
        "import resource, signal, bayes_oussm as bo\n"
        "fit = bo.load('fit.nc')\n"
        f"signal.signal(signal.SIGXFSZ, signal.{'SIG_DFL' if killed else 'SIG_IGN'})\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "fit.save('fit.nc', overwrite=True)"
    )
    run = subprocess.run(
        [sys.executable, "-B", "-c", program], cwd=saved.parent, capture_output=True, text=True
    )
    assert saved.read_bytes() == before
    if killed:
        assert run.returncode == -signal.SIGXFSZ
    else:
        assert "InputError: Cannot write" in run.stderr
        assert list(saved.parent.iterdir()) == [saved]

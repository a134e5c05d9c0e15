"""A cell of `fit_each` beside statsmodels' SARIMAX, and two workers beside one. Needs the group `peers`.

``python -m benchmarks.maps scaling`` gives the time and the memory of a thousand to 100,000 cells instead.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayes_oussm as bo
from bayes_oussm.data.allowance import ONE_THREAD
from models.maps import DAYS, SEASONAL, records

# In a process of its own, so that the peak of its memory is the run's. The first call imports and compiles.
_ALONE = """
import json, resource, sys, time, bayes_oussm as bo
options = dict(fixed={"noise_sd": 0}, cores=1, progress=False)
bo.fit_each(sys.argv[1], where={"y": 0}, **options)
start = time.process_time()
bo.fit_each(sys.argv[1], **options)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(json.dumps({"seconds": time.process_time() - start, "peak_MiB": peak}))
"""


def beside_sarimax() -> dict[str, float]:
    """Seconds of CPU for a cell. Ours include building the model, once for 400 cells."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    rows: dict[str, float] = {}
    for noise in (0.0, 0.5):
        data = records(DAYS, 14, noise, 400, 0)
        design = bo.OUSSM(data[0], 1, **SEASONAL).specification.rows.design
        terms = np.c_[np.ones(DAYS), design / design.std(axis=0)]

        def theirs(cell: int, data: pd.DataFrame = data, terms: np.ndarray = terms) -> None:
            with warnings.catch_warnings(action="ignore"):
                SARIMAX(data[cell].to_numpy(), terms, order=(1, 0, 0), measurement_error=True).fit(disp=False)

        theirs(0)
        bo.fit_each(data[0], **SEASONAL, progress=False)
        start = time.process_time()
        bo.fit_each(data, **SEASONAL, cores=1, progress=False)
        ours, start = (time.process_time() - start) / data.shape[1], time.process_time()
        for cell in range(6):
            theirs(cell)
        other = (time.process_time() - start) / 6
        rows |= {f"noise {noise:g}: {name}": x for name, x in (("fit_each", ours), ("SARIMAX", other))}
        rows[f"noise {noise:g}: ratio"] = other / ours
    return rows


def two_workers() -> dict[str, float]:
    """Seconds on the clock for 852 cells, in processes that have started and imported before."""
    from loky import ProcessPoolExecutor

    data, rows = records(DAYS, 14, 0.5, 852, 0), {}
    for workers in (1, 2):
        with ProcessPoolExecutor(workers, env=ONE_THREAD) as pool:
            for name, cells in ("start", data.iloc[:, :142]), ("run", data):
                start = time.perf_counter()
                bo.fit_each(cells, **SEASONAL, executor=pool, cores=workers, progress=False)
                rows[f"{workers} workers: {name}"] = time.perf_counter() - start
    return rows | {"workers: ratio": rows["1 workers: run"] / rows["2 workers: run"]}


def scaling(counts: tuple[int, ...] = (10**3, 10**4, 10**5)) -> pd.DataFrame:
    """Records of 32 values without noise, from a NetCDF file."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            values, path = (
                records(32, 1, 0.0, count, 0).to_numpy().reshape(32, -1, 10),
                Path(folder, "grid.nc"),
            )
            coords = {"time": np.arange(32.0), "y": np.arange(count // 10), "x": np.arange(10)}
            xr.DataArray(values, coords, name="value").to_netcdf(path, engine="h5netcdf")
            rows[count] = json.loads(subprocess.check_output([sys.executable, "-c", _ALONE, str(path)]))
            rows[count]["ms_per_cell"] = 1000 * rows[count]["seconds"] / count
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("cells")


def run() -> pd.DataFrame:
    return pd.Series(beside_sarimax() | two_workers()).to_frame("value")


if __name__ == "__main__":
    parts = {"sarimax": beside_sarimax, "workers": two_workers, "scaling": scaling}
    for part in sys.argv[1:] or parts:
        found = parts[part]()
        print(
            found.to_string() if isinstance(found, pd.DataFrame) else pd.Series(found).to_string(), flush=True
        )

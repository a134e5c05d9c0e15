import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import bayes_oussm as bo
from bayes_oussm.cli.app import app
from bayes_oussm.readers.many import Stack, opened
from models.maps import records


@pytest.fixture
def sites(tmp_path):
    years = records(32, 1, 0.2, 4, 0).T.set_axis([f"ndvi{1982 + k}" for k in range(32)], axis=1)
    labels = pd.DataFrame({"lng": [1.0, 1, 2, 3], "lat": [5.0, 6, 5, 7], "land": ["=1+1", "a", "a", "b"]})
    labels.join(years).to_csv(path := tmp_path / "<b>.csv", index=False)
    return path, years


def test_a_row_for_each_site_keeps_its_other_columns_as_coordinates(sites):
    path, years = sites
    with opened(path, {"where": {"land": "a", "year": slice(1990, 2013)}}) as stack:
        np.testing.assert_allclose(stack.array, years.iloc[1:3, 8:].T)
        assert stack.array["lng"].to_numpy().tolist() == [1, 2]
        assert (stack.rows.time_unit, stack.rows.times[0]) == ("year", 1990)


def test_numbered_series_are_not_taken_for_times(tmp_path):
    (path := tmp_path / "a.csv").write_text("day,otu2001,otu2002,otu2003\n1,2,3,4\n2,5,1,3\n4,1,1,7\n")
    with opened(path, {}) as data:
        assert not isinstance(data, Stack) and len(data.series) == 3


@pytest.mark.lengthy
def test_one_command_gives_the_numbers_a_map_and_a_report(sites, tmp_path):
    (path, years), out = sites, tmp_path / "out"
    command = ["fit-each", str(path), "--trend", "--out", str(out)]
    assert "Over 4 cells" in CliRunner().invoke(app, command, catch_exceptions=False).stdout
    assert {x.name for x in out.iterdir()} == {"maps.nc", "cells.csv", "maps.png", "report.html"}
    maps, table = xr.load_dataset(out / "maps.nc"), pd.read_csv(out / "cells.csv")
    expected = bo.fit_each(years.T.set_axis(range(1982, 2014)), trend=True)["half_life"]
    np.testing.assert_allclose([maps["half_life"], table["half_life"]], [expected] * 2, rtol=1e-3)
    assert table["land"][0] == "'=1+1" and "<b>" not in (out / "report.html").read_text()
    assert "exists already" in str(CliRunner().invoke(app, command).exception)

    points, ordered = bo.plot.maps(maps), bo.plot.maps(maps.drop_vars("lng"))
    np.testing.assert_array_equal(points.axes[0].collections[0].get_offsets(), table[["lng", "lat"]])
    np.testing.assert_allclose(ordered.axes[0].lines[0].get_xdata(), np.sort(table["half_life"]))
    plt.close("all")

import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_oussm import InputError, datasets, read
from bayes_oussm.data import downloads
from bayes_oussm.data.downloads import Published

CONTENT = b"published bytes"
HASH = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a file on loopback, with no data folder and an empty cache."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "table.rda").write_bytes(CONTENT)
    monkeypatch.delenv("BAYES_OUSSM_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(downloads, "cache_folder", lambda: tmp_path / "cache")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        site.url = f"http://127.0.0.1:{site.server_port}/table.rda"
        yield site
        site.shutdown()


def test_a_file_is_downloaded_once(server, tmp_path):
    assert Published(server.url, HASH).fetch().read_bytes() == CONTENT
    (tmp_path / "site" / "table.rda").unlink()
    assert Published(server.url, HASH).fetch().read_bytes() == CONTENT


def test_a_download_with_another_hash_is_not_kept(server, tmp_path):
    with pytest.raises(InputError, match="another hash"):
        Published(server.url, "0" * 64).fetch()
    assert not (tmp_path / "cache" / "table.rda").exists()


def test_without_a_network_the_message_says_which_file_goes_where(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match=r"table\.rda.*put it in .*cache.*BAYES_OUSSM_DATA"):
        Published(server.url, HASH).fetch()


def test_the_data_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_OUSSM_DATA", str(tmp_path))
    (tmp_path / "table.rda").write_bytes(CONTENT)
    assert Published(server.url, HASH).fetch() == tmp_path / "table.rda"
    (tmp_path / "table.rda").write_bytes(b"other")
    with pytest.raises(InputError, match="hash differs"):
        Published(server.url, HASH).fetch()


@pytest.mark.parametrize("name", datasets.GUT_SETS)
def test_the_gut_sets_are_rebuilt_from_the_published_files(shared, name):
    expected = pd.read_csv(shared / "paper" / f"{name}.csv", index_col=0)
    data = datasets.gut(name)
    assert data.series == tuple(expected) and data.time_unit == "day"
    assert_array_equal(data.times, expected.index)
    assert_allclose(data.values, expected, rtol=0, atol=1e-10)


def test_the_gut_counts_come_with_what_they_are_counted_against(shared):
    everything = datasets.gut_counts()
    data = datasets.gut_counts("proteobacteria")
    assert len(everything.series) == 13 and everything.exposure is None
    assert (data.values % 1 == 0).all() and (data.exposure > 0).all() and (data.depth > data.exposure.T).all()
    ratios = np.log(np.maximum(data.values, 0.3) / data.exposure)
    assert_allclose(ratios, pd.read_csv(shared / "paper" / "proteobacteria.csv", index_col=0), atol=1e-10)


def test_the_plankton_are_the_published_table(shared):
    expected = pd.read_csv(shared / "published" / "ives_plankton.csv", index_col="Study week")
    data = datasets.plankton()
    assert data.time_unit == "week" and len(data.series) == 4 and "Ives" in data.summary()
    assert_array_equal(data.times, expected.index)
    assert_allclose(data.values, expected[list(data.series)])
    assert_allclose(data.inputs["Phosph"], expected["Phosph"])


def test_the_atlantic_fingerprints_and_the_climate_indices_are_the_published_tables(shared):
    for data, name in (
        (datasets.atlantic_fingerprint(), "amoc_fingerprint"),
        (datasets.el_nino(), "xro_indices"),
    ):
        expected = pd.read_csv(shared / "published" / f"{name}.csv")
        assert_allclose(data.values, expected[list(data.series)], atol=1e-4)
    assert_allclose(datasets.atlantic_fingerprint().times[[0, -1]], [1870 + 1 / 24, 2021 - 1 / 24])
    assert datasets.el_nino().index[0] == pd.Timestamp("1979-01-01")


@pytest.mark.lengthy
def test_the_genera_hold_all_reads_and_come_commonest_first(shared):
    data = datasets.gut_genera()
    assert len(data.index) == 332 and data.series[0] == "Bacteroides"
    assert_allclose(data.values.sum(axis=1), data.depth)
    assert (np.diff((data.values / np.asarray(data.depth)[:, None]).mean(axis=0)) <= 1e-15).all()


@pytest.mark.lengthy
def test_the_two_people_are_the_published_table(shared):
    expected = pd.read_csv(shared / "published" / "david2014.csv")
    genera = expected.loc[:, "Bacteroides":"Collinsella"]
    names = [" ".join(name.split("_")[::-1]) for name in genera]
    data = datasets.travel_and_infection()
    assert data.time_unit == "day" and data.series[:2] == ("Bacteroides", "Faecalibacterium")
    assert_array_equal(data.subject, expected["subject"])
    assert_array_equal(data.times, expected["day"])
    assert_array_equal(data.select(names).depth, expected["depth"])
    assert_array_equal(data.select(names).values, genera)


def test_the_sea_temperatures_are_the_cells_of_the_field_files(shared):
    data = datasets.sea_temperatures()
    assert_array_equal(data.values, read(shared / "field" / "oisst_tasman_5x5_2012_2016.csv").values)
    sites = np.loadtxt(shared / "field" / "oisst_sites.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    assert data.series == tuple(f"lat={lat} lon={lon}" for lat, lon in sites)
    assert "Reynolds" in data.summary()

"""The paper's data, or the nearest that is public, and other studies. Files are downloaded on first use.

The folder named by the environment variable ``BAYES_OUSSM_DATA`` is searched first.
Each data set's ``summary()`` ends with its credit.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_oussm.data.downloads import Published, cache_folder
from bayes_oussm.data.frames import from_frame
from bayes_oussm.data.names import find
from bayes_oussm.data.observations import Observations, as_observations
from bayes_oussm.data.roles import Roles
from bayes_oussm.data.transforms import log_ratio
from bayes_oussm.warning_filters import filtered

__all__ = [
    "GUT_SETS",
    "atlantic_fingerprint",
    "el_nino",
    "gut",
    "gut_counts",
    "gut_genera",
    "plankton",
    "sea_temperatures",
    "travel_and_infection",
]

GUT_SETS = {
    "eubacterium_clostridium": ("Eubacterium", "Clostridium"),
    "desulfovibrio_coprococcus": ("Desulfovibrio", "Coprococcus"),
    "proteobacteria": ("Desulfovibrio", "Bilophila", "Campylobacter", "Escherichia"),
    "bacteroidetes": ("Porphyromonas", "Prevotella", "Parabacteroides", "Alistipes", "Odoribacter"),
}
_GENERA = tuple(dict.fromkeys(genus for genera in GUT_SETS.values() for genus in genera))
_GUT_CREDIT = (
    "Data: Caporaso et al. 2011, 'Moving pictures of the human microbiome', subject M3, from the R package "
    "seqtime (BSD-2) and from Qiita study 550 as distributed in microbiome/data (CC0)."
)
_SEA_CREDIT = "Data: NOAA OI SST V2 (Reynolds et al. 2007), Tasman Sea, as distributed with m_mhw1.0 (GPL-3)."
_IVES_CREDIT = (
    "Data: Ives et al. 2003, Ecological Monographs 73:301, West Long Lake, from the R package MARSS (GPL-2)."
)
_DAVID_CREDIT = "Data: David et al. 2014, Genome Biology 15:R89, from the R package seqtime (BSD-2)."
_ATLANTIC_CREDIT = (
    "Data: Ditlevsen and Ditlevsen 2023, doi:10.1038/s41467-023-39810-w, from the R package INLA.ews (GPL-2)."
)
_XRO_CREDIT = (
    "Data: Zhao et al. 2024, Nature 630:891, from the reanalysis ORAS5, as distributed with XRO (CC BY 4.0)."
)

_GITHUB = "https://raw.githubusercontent.com"
_SEQTIME = f"{_GITHUB}/hallucigenia-sparsa/seqtime/4d69d5bab975c1921b0e01dde1dc6c91c28c9c77/data"
_CAPORASO = Published(
    f"{_SEQTIME}/caporaso_M3FecesL6.rda",
    "6352c9fc76936049355129c7ab116a5a77a833d2101ebb9d96a088c65ffe36cc",
)
_QIITA = Published(
    f"{_GITHUB}/microbiome/data/f4edbe525cbe20395298e4576493e5890679d193/MovingPictures/MovingPictures.rda",
    "37ea55403290cfb8c3decbfc5c77ad83d1d803cf025b72abd363b095bd747374",
)
_SEA = {
    name: Published(
        f"{_GITHUB}/ZijieZhaoMMHW/m_mhw1.0/461babd0a146b7f4a2ec102e10769c16dce3ab90/data/{name}.mat", sha256
    )
    for name, sha256 in {
        "lon_and_lat": "2395337b95d4bd0e3428d9ac0eca98e56c5e450910d6b3986af7baaa9a1dc228",
        "sst_2012": "ff128057a78bc2b8356efff2725821e96332f7927360172efaed1cc9076bf365",
        "sst_2013": "37c1a3d2b0c809b55f8efd241e7bfd2d48e8fe8606109a6f178392056165c6c5",
        "sst_2014": "59dbee840d0a9d4e6435c9b8a63a75a77c7893f213c3a8342bb7d062cd902216",
        "sst_2015": "9c16ffd91805b8e89d2a8bbf937f784201c5c50906206d638ee2f5b54c458cd7",
        "sst_2016": "d1c797df98d114b731b453672fa93d9d24d0102c3edc5daa5675c73e3c0b14d8",
    }.items()
}
_IVES = Published(
    f"{_GITHUB}/cran/MARSS/11800327da74a33fc1b1f86dbac7947fc25e3310/data/ivesDataByWeek.rda",
    "c89ec19686a6779a846a72d464db5f72dad3283c41bc8956e511f47da45a64d4",
)
_DAVID = {
    name: Published(f"{_SEQTIME}/david_stool{name}.rda", sha256)
    for name, sha256 in {
        "A_metadata": "71e3eb87b76ae1af97e7a4039209923f486ba71ac8e6a94d321321068df6bca8",
        "A_otus": "0a7b6cc090d786ec7f8a397a543a09606084f0be44b9ad67d5665860e32b7cb4",
        "B_metadata": "679e53368f05ec0128bccad3ea64db5ef018355a6505ff5f42e429cd46a81d77",
        "B_otus": "557fafbf58b3c647cab598417c1895d8d60b1e5c0eeb930211764f9027355f0d",
        "_lineages": "3d4f1a3780b872865f8df0cb1df0584bf8dc44249d02b87e4e11075586d57369",
    }.items()
}
_ATLANTIC = Published(
    f"{_GITHUB}/eirikmn/INLA.ews/4e765a1f778cc45217e2692195b5ebafb7dfee5f/inst/amoc/AMOCdata.txt",
    "de12aac202f9ce9e8eae6d925be75beec9238867b78c91293f6c50d64204db8f",
)
_XRO = Published(
    f"{_GITHUB}/senclimate/XRO/d8527a893ead86c656547617050514cf864a1ad2/data/XRO_indices_oras5.nc",
    "3d0fc489a3286aea6c2c411a800bf3f684939c1cc455cddf0b65b652a7a589e9",
)

# The first release has several rows of one name. It has no Eubacterium among the Tenericutes, where the
# paper's is; that of the Lachnospiraceae stands in.
_CAPORASO_ROWS = {"Clostridium": "Clostridium4", "Eubacterium": "Eubacterium3"}
# The paper's 336 samples include four that the study flags as mislabelled and that only Qiita has.
_QIITA_DAYS = (51, 168, 234, 367)
# Qiita's taxonomy leaves these genera unnamed within their family, and has no counterpart of Eubacterium.
_QIITA_FAMILIES = {
    "Escherichia": "Enterobacteriaceae",
    "Alistipes": "Rikenellaceae",
    "Clostridium": "Erysipelotrichaceae",
}
_QIITA_GENERA = {"Prevotella": ["Prevotella", "[Prevotella]"], "Eubacterium": []}


def gut(name: str) -> Observations:
    """One of the paper's four microbiome data sets: 336 samples of log(count / count of Bacteroidetes).

    Parameters
    ----------
    name : {"eubacterium_clostridium", "desulfovibrio_coprococcus", "proteobacteria", "bacteroidetes"}

    Notes
    -----
    The authors did not publish their table, so these are rebuilt from public releases of the same study.
    The paper fits the first 303 samples, which is ``gut(name).split(0.1)[0]``.
    """
    genera = GUT_SETS[find(name, GUT_SETS, "gut data set")]
    return log_ratio(gut_counts(), "Bacteroidetes", columns=genera)


def gut_counts(name: str | None = None) -> Observations:
    """The read counts behind `gut`, by day.

    Parameters
    ----------
    name : str, optional
        One of `GUT_SETS`: its genera, with the count of the phylum Bacteroidetes as their exposure.
        By default all twelve genera, with that count as one more series.
        Either way, `depth` is each sample's total of reads.
    """
    if name is not None:
        genera = GUT_SETS[find(name, GUT_SETS, "gut data set")]
        return as_observations(gut_counts(), exposure="Bacteroidetes").select(genera)
    first = _caporaso()
    counts = pd.DataFrame({genus: first[_CAPORASO_ROWS.get(genus, genus)] for genus in _GENERA})
    counts["Bacteroidetes"] = first.loc[:, "Bacteroidales":"Sphingobacterium"].sum(axis=1)
    counts["depth"] = first.sum(axis=1)
    rest = pd.DataFrame(_cached_qiita_counts(), index=_QIITA_DAYS, columns=counts.columns)
    return _credited(_with_depth(pd.concat([counts, rest]).rename_axis("day")), _GUT_CREDIT)


def gut_genera() -> Observations:
    """The read counts of every taxon of the paper's person, in the 332 samples that are not flagged as
    mislabelled.

    The taxa are genera, or the last known rank. They come in the order of their mean share of a sample, so
    that ``data.select(data.series[:50])`` gives the commonest. `depth` is each sample's total of reads.
    """
    counts = _caporaso()
    shares = counts.div(counts.sum(axis=1), axis=0).mean().sort_values(ascending=False, kind="stable")
    table = counts[shares.index[shares > 0]].copy().assign(depth=counts.sum(axis=1))
    return _credited(_with_depth(table.rename_axis("day")), _GUT_CREDIT)


def atlantic_fingerprint() -> Observations:
    """Monthly fingerprints of the Atlantic overturning circulation in °C, 1870 to 2020, by decimal year.

    Each is the sea-surface temperature of the subpolar gyre less 0, 1 or 2 times the global mean, ``GM``.
    ``AMOC2`` is the one that Ditlevsen and Ditlevsen study. A time is the middle of its month.
    """
    table = pd.read_csv(_ATLANTIC.fetch(), sep=r"\s+")
    years = pd.Index((np.round(table.pop("time").to_numpy() * 12) - 0.5) / 12, name="year")
    return _credited(table.set_axis(years), _ATLANTIC_CREDIT)


def el_nino() -> Observations:
    """Monthly means of ten climate indices from 1979 on, by date. Fit them with ``window="month"``.

    ``Nino34`` is the anomaly of the sea-surface temperature in the Niño 3.4 region, in °C, and ``WWV`` the
    warm water volume that recharges it. The other eight are modes of the Pacific, Indian and Atlantic oceans.
    """
    import xarray as xr

    with xr.open_dataset(_XRO.fetch()) as indices:
        return _credited(indices.reset_coords(drop=True).to_dataframe().astype(float), _XRO_CREDIT)


def travel_and_infection() -> Observations:
    """The gut genera of two people over a year, as read counts by day, with each sample's `depth`.

    Subject A (329 samples) lives abroad on days 71 to 122. B (190 samples) has a Salmonella infection that
    peaks on day 159. The genera come in the order of their mean share of a sample: `select` a few.
    Reads without a genus go by their last known rank, as in ``unclassified Lachnospiraceae``.
    """
    ranks = _read_r(_DAVID["_lineages"].fetch()).set_index("V1").loc[:, "V2":"V7"].astype(str)
    known = ranks.mask(ranks == "none")
    genera = known["V7"].fillna("unclassified " + known.ffill(axis=1)["V7"].fillna("reads"))
    people = []
    for who in "AB":
        reads = _read_r(_DAVID[f"{who}_otus"].fetch())
        days = _read_r(_DAVID[f"{who}_metadata"].fetch()).loc["collection-day", reads.columns]
        counts = reads.groupby(genera.loc[reads.index].to_numpy()).sum().T
        people.append(counts.set_axis(pd.Index(days, name="day")))
    counts = pd.concat(people)
    depth = counts.sum(axis=1).to_numpy()
    shares = counts.div(depth, axis=0).mean().sort_values(ascending=False, kind="stable")
    subject = np.repeat(["A", "B"], [len(person) for person in people])
    table = counts[shares.index[shares > 0]].copy().assign(subject=subject, depth=depth)
    return _credited(_with_depth(table, "subject"), _DAVID_CREDIT)


def plankton() -> Observations:
    """Two sizes of phytoplankton and two kinds of zooplankton in West Long Lake, by week of the study.

    The 269 weeks span six summers, and the winters are missing. The values are not logged: Ives et al.
    model ``transforms.log`` of them. The input ``Phosph`` is the load of phosphorus that the lake was given.
    """
    table = _read_r(_IVES.fetch()).to_pandas().set_index("Study week")
    columns = ["Large Phyto", "Small Phyto", "Daphnia", "Non-daphnia", "Phosph"]
    return _credited(as_observations(table[columns], inputs=["Phosph"]), _IVES_CREDIT)


def sea_temperatures() -> Observations:
    """Daily sea-surface temperatures in °C, 2012 to 2016, in 5 × 5 cells of the Tasman Sea, 1° apart.

    They have the shape of the paper's data, which need an account, but come from another ocean.
    The paper models ``transforms.anomalies`` of such data; ``on_grid`` puts results back on the map.
    """
    import h5py
    import xarray as xr

    def variable(file: str, name: str) -> np.ndarray:
        with h5py.File(_SEA[file].fetch()) as content:
            return content[name][()]

    sst = xr.DataArray(
        # The product has hundredths of a degree, which these files hold with single-precision error.
        np.concatenate([variable(f"sst_{year}", f"sst_{year}") for year in range(2012, 2017)]).round(2),
        coords={
            "time": pd.date_range("2012-01-01", "2016-12-31"),
            "lat": variable("lon_and_lat", "lat_used").ravel(),
            "lon": variable("lon_and_lat", "lon_used").ravel(),
        },
    )
    return _credited(sst.sel(lat=-42.125 + np.arange(5), lon=150.875 + np.arange(5)), _SEA_CREDIT)


def _caporaso() -> pd.DataFrame:
    counts = _read_r(_CAPORASO.fetch())
    return counts.set_axis([int(name.removeprefix("SAMPLE_")) for name in counts.columns], axis=1).T


def _with_depth(table: pd.DataFrame, subject: str | None = None) -> Observations:
    return Observations(**vars(from_frame(table, Roles(subject, depth="depth"), None)))


def _credited(values: Any, credit: str) -> Observations:
    data = as_observations(values)
    return replace(data, source=replace(data.source, notes=(credit,)))


def _read_r(path: Path) -> Any:
    import rdata

    with filtered("ignore"):  # About R classes that have no counterpart in Python.
        (content,) = rdata.read_rda(path).values()
    return content


def _cached_qiita_counts() -> np.ndarray:
    """Parsing takes ten seconds for 56 numbers, so they are kept under the hash of this module's source."""
    path = _QIITA.fetch()
    cache = cache_folder() / f"gut-{hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:16]}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        return np.load(cache)
    counts = _qiita_counts(_read_r(path))
    with contextlib.suppress(OSError):
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.save(partial := cache.with_suffix(f".{os.getpid()}.npy"), counts)
        partial.replace(cache)
    return counts


def _qiita_counts(study: Any) -> np.ndarray:
    """The counts of `_GENERA`, of Bacteroidetes and of all reads on `_QIITA_DAYS`, from a phyloseq object."""
    samples = pd.DataFrame({str(name): np.asarray(column) for name, column in study.sam_data.items()})
    samples = samples[(samples["host_subject_id"] == "M3") & (samples["body_site"] == "UBERON:feces")]
    ids = samples.set_index("days_since_experiment_start").loc[list(_QIITA_DAYS), "X.SampleID"]
    reads = study.otu_table.sel(dim_1=ids.tolist()).to_numpy()
    _, phylum, _, _, family, genus, _ = (pd.Series(rank) for rank in study.tax_table.reshape(7, -1))
    members = [
        (family == _QIITA_FAMILIES[name]) & genus.isna()
        if name in _QIITA_FAMILIES
        else genus.isin(_QIITA_GENERA.get(name, [name]))
        for name in _GENERA
    ]
    return np.vstack([np.array([*members, phylum == "Bacteroidetes"]) @ reads, reads.sum(axis=0)]).T

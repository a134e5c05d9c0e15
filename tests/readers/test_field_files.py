import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_oussm as bo

FEATURES = """# Constructed from biom file
#OTU ID\t101\t102\t103\ttaxonomy
f1\t5\t0\t0\tk__Bacteria; p__Firmicutes; c__C; o__O; f__Lachnospiraceae; g__Clostridium
f2\t3\t0\t0\tk__Bacteria; p__Firmicutes; c__C; o__O; f__Lachnospiraceae; g__Clostridium
f3\t1\t2\t0\tk__Bacteria; p__Firmicutes; c__C; o__O; f__Clostridiaceae; g__Clostridium
f4\t10\t20\t0\tk__Bacteria; p__Bacteroidetes; c__B; o__P; f__Rikenellaceae; g__
f5\t30\t40\t0\tk__Bacteria; p__Bacteroidetes
"""
SAMPLES = "sample-id\tday\n#q2:types\tnumeric\n102\t1\n101\t0\n103\t2\n999\t3\n"


def features(**options):
    return bo.read(io.StringIO(FEATURES), metadata=io.StringIO(SAMPLES), **options)


def test_features_are_summed_by_rank_under_distinct_names():
    data = features(rank="genus")
    assert data.series == (
        "Clostridium (Lachnospiraceae)",
        "Clostridium (Clostridiaceae)",
        "unclassified Rikenellaceae",
        "unclassified Bacteroidetes",
    )
    assert_array_equal(data.values, [[8, 1, 10, 30], [0, 2, 20, 40], [np.nan] * 4])


def test_the_most_abundant_taxon_is_not_its_own_reference():
    data = features(rank="phylum", top=1, transform="log-ratio", reference="p__Bacteroidetes")
    assert data.series == ("Firmicutes",)
    assert_allclose(data.values[:2, 0], np.log([9 / 40, 2 / 60]))


def test_centred_log_ratios_count_the_taxa_that_are_not_kept():
    data = features(columns="f5", transform="clr")
    assert_allclose(data.values[0], np.log(30) - np.log([5, 3, 1, 10, 30]).mean())


def test_a_feature_table_needs_metadata_and_one_clade_as_its_reference():
    with pytest.raises(bo.InputError, match="--metadata"):
        bo.read(io.StringIO(FEATURES))
    with pytest.raises(bo.InputError, match="fits 2 clades"):
        features(rank="genus", transform="log-ratio", reference="Clostridium")


@pytest.mark.lengthy
def test_the_qiime_pair_gives_the_log_ratios_of_its_counts(shared):
    table, metadata = (shared / "field" / f"qiita550_gut_{part}.tsv" for part in ("genus", "metadata"))
    genera = ["Desulfovibrio", "Coprococcus"]
    options = {
        "metadata": metadata,
        "columns": genera,
        "transform": "log-ratio",
        "reference": "Bacteroidetes",
    }
    options["time"] = "days_since_experiment_start"
    data = bo.read(table, subject="host_subject_id", **options)

    samples = pd.read_csv(metadata, sep="\t", index_col=0).sort_values(["host_subject_id", options["time"]])
    counts = pd.read_csv(table, sep="\t", skiprows=1, index_col=0)[samples.index]
    total = counts[counts.index.str.contains("p__Bacteroidetes;")].sum()
    ratios = [
        counts[counts.index.str.endswith(f"g__{genus}")].sum().replace(0, 0.3) / total for genus in genera
    ]
    assert data.subjects == ("F4", "M3")
    assert_array_equal(data.times, samples[options["time"]])
    assert_allclose(data.values, np.log(ratios).T, rtol=0, atol=1e-12)
    one = bo.read(table, where={"host_subject_id": "M3"}, **options)
    assert_array_equal(one.values, data.values[data.subject == "M3"])


@pytest.mark.parametrize(
    ("name", "options", "shape", "first", "last"),
    [
        ("daily-treasury-rates.csv", {}, (1115, 14), "2021-01-04", "2025-07-11"),
        ("dennis_ponciano_2014.csv", {"columns": "bobcat_idaho"}, (22, 1), "1956", "1981"),
        ("lakeWAplanktonTrans.csv", {"covariates": "Temp"}, (396, 17), "1962-01-01", "1994-12-01"),
        ("oisst_tasman_5x5_2012_2016.csv", {}, (1827, 25), "2012-01-01", "2016-12-31"),
        ("oisst_tasman_5x5_1982_2016.nc", {}, (12784, 25), "1982-01-01", "2016-12-31"),
        ("wind.csv", {}, (6574, 12), "1961-01-01", "1978-12-31"),
    ],
)
def test_field_files_are_read_as_they_are(shared, name, options, shape, first, last):
    data = bo.read(shared / "field" / name, **options)
    assert data.values.shape == shape
    assert f"Span: {first} to {last} " in data.summary()

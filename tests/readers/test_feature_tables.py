"""Feature tables in the field's own formats, and their lineages."""

import gzip
import io
import json

import biom
import h5py
import numpy as np
import pandas as pd
import pytest
from made_files import artifact, read, workbook
from numpy.testing import assert_allclose, assert_array_equal

import bayes_oussm as bo
from bayes_oussm import InputError
from bayes_oussm.cli.reading import Loader

METADATA = "sample-id\tday\ns3\t5\ns1\t0\ns2\t2\n"
COUNTS = pd.DataFrame([[5, 0, 2], [3, 1, 0], [10, 20, 30]], ["Otu01", "Otu02", "Otu03"], ["s1", "s2", "s3"])
RANKS = ["Kingdom", "Phylum", "Class", "Order", "Family", "Genus"]
LEVELS = pd.DataFrame([[*"KPCOF", "Una"]] * 2 + [[*"KQDRE", ""]], COUNTS.index, RANKS)
PREFIXED = [[f"{rank[0].lower()}__{name}" for rank, name in row.items()] for _, row in LEVELS.iterrows()]
TAXONOMY = pd.DataFrame({"Taxon": map("; ".join, PREFIXED), "Confidence": 0.9}, COUNTS.index)
TAXONOMY = TAXONOMY.to_csv(sep="\t", index_label="Feature ID")
SHARED = COUNTS.T.rename_axis("Group").reset_index().assign(label=0.03, numOtus=3)
SHARED = SHARED[["label", "Group", "numOtus", *COUNTS.index]].to_csv(sep="\t", index=False)


def table(taxonomy=True):
    about = [{"taxonomy": levels} for levels in PREFIXED] if taxonomy else None
    return biom.Table(COUNTS.to_numpy(), list(COUNTS.index), list(COUNTS), about)


def hdf5(taxonomy=True, change=lambda file: None):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        table(taxonomy).to_hdf5(file, "a test")
        change(file)
    return buffer.getvalue()


def dense():
    return json.dumps(
        json.loads(table().to_json("a test")) | {"matrix_type": "dense", "data": COUNTS.values.tolist()},
        indent=1,
    )


FORMS = {
    "hdf5": lambda: (hdf5(), None),
    "json": lambda: (table().to_json("a test"), None),
    "dense json, gzipped": lambda: (gzip.compress(dense().encode()), None),
    "qza": lambda: (
        artifact("FeatureTable[Frequency]", "feature-table.biom", hdf5(False)),
        artifact("FeatureData[Taxonomy]", "taxonomy.tsv", TAXONOMY),
    ),
    "exported": lambda: (
        table(False).to_tsv(),
        TAXONOMY.replace("\n", "\n#q2:types\tcategorical\tnumeric\n", 1),
    ),
    "greengenes": lambda: (
        COUNTS.to_csv(),
        "".join(f"{x}\t{';'.join(y)}\n" for x, y in zip(COUNTS.index, PREFIXED, strict=True)),
    ),
    "mothur": lambda: (
        SHARED,
        "OTU\tSize\tTaxonomy\nOtu001\t7\tK(100);P(100);C(99);O(99);F(98);Una(80);\n"
        "Otu002\t4\tK(100);P(100);C(99);O(99);F(98);Una(91);\nOtu003\t60\tK(100);Q(100);D(99);R(99);E(98);\n",
    ),
    "dada2": lambda: (COUNTS.T.to_csv(), LEVELS.replace("", "NA").to_csv()),
    "dada2 by write.table": lambda: (
        COUNTS.T.to_csv(sep="\t", index_label=False),
        LEVELS.replace("", "NA").to_csv(sep="\t", index_label=False),
    ),
    "a column for each rank": lambda: (COUNTS.join(LEVELS).to_csv(index_label="ASV"), None),
    "workbook": lambda: (workbook([["OTU", *COUNTS], *COUNTS.reset_index().values.tolist()]), TAXONOMY),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_counts_and_genera(form, tmp_path):
    content, taxonomy = FORMS[form]()
    options = {} if taxonomy is None else {"taxonomy": taxonomy}
    data = read(content, metadata=METADATA, **options)
    assert data.series == tuple(COUNTS.index) and data.times.tolist() == [0, 2, 5] and not data.warnings
    assert_array_equal(data.values, COUNTS.T)
    assert data.depth.tolist() == [18, 21, 32]
    genera = read(content, metadata=METADATA, rank="genus", reference="P", **options)
    assert genera.series == ("unclassified E",) and genera.depth.tolist() == [8, 1, 2]
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match="--metadata"):
        bo.read(tmp_path / "file")


def test_samples_may_be_numbered_and_mothur_may_have_several_distances():
    for counts in (COUNTS.set_axis([7, 8, 9], axis=1), COUNTS.set_axis([7, 8, 9], axis=1).T):
        data = read(counts.to_csv(index_label="name"), metadata="id,day\n7,0\n8,2\n9,5")
        assert_array_equal(data.values, COUNTS.T)
    several = SHARED + "".join(f"0.05\ts{i}\t2\t{i}\t4\n" for i in (1, 2, 3))
    with pytest.raises(InputError, match=r"label=0\.05"):
        read(several, metadata=METADATA)
    assert read(several, metadata=METADATA, where={"label": 0.05}).values.tolist() == [[1, 4], [2, 4], [3, 4]]


def test_the_flags_name_a_taxonomy_and_a_header(tmp_path):
    for name, text in (("counts", COUNTS.to_csv(header=False)), ("samples", METADATA), ("taxa", TAXONOMY)):
        (tmp_path / name).write_text(text)
    files = {"metadata": tmp_path / "samples", "taxonomy": tmp_path / "taxa"}
    load = Loader(tmp_path / "counts", files | {"header": "otu,s1,s2,s3", "rank": "phylum"})
    assert load().values.tolist() == [[8, 10], [1, 20], [2, 30]] and len(load.paths) == 3


def test_thousands_of_sequences_ask_for_metadata_rather_than_for_fewer_series():
    sequences = map("".join, np.random.default_rng(0).choice(list("ACGT"), (2100, 30)))
    with pytest.raises(InputError, match="--metadata"):
        read(pd.DataFrame(1, ["s1", "s2"], list(sequences)).to_csv())


def past_the_end(file):
    file["observation/matrix/indices"][0] = 10**9


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lambda: artifact("Phylogeny[Rooted]", "tree.nwk", "(a,b);"), {}, r"QIIME 2.*Phylogeny\[Rooted\]"),
        (lambda: hdf5(False), {"rank": "genus"}, "--taxonomy"),
        (lambda: hdf5(change=past_the_end), {}, "damaged"),
        (lambda: dense().replace("20", "-20"), {}, "'Otu03', sample 's2': -20 is no count"),
        (lambda: '{"a": 1}', {}, "JSON, but no BIOM"),
        (lambda: hdf5(), {"taxonomy": TAXONOMY.replace("Otu", "ASV")}, "none of the features"),
        (lambda: COUNTS.T.replace(20, "many").to_csv(), {}, "line 3, column 'Otu03'"),
        (lambda: COUNTS.add_prefix("X").to_csv(), {}, "spelt alike"),
    ],
)
def test_a_table_that_cannot_be_used_gets_its_cause(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content(), metadata=METADATA, **options)


def lineage_table(rows, first="#OTU ID"):
    return pd.DataFrame(rows, COUNTS.columns).T.to_csv(sep="\t", index_label=first)


METAPHLAN = {
    "k__B": [100, 100, 100],
    "k__B|p__Firm": [66.7, 50, 0],
    "k__B|p__Firm|g__Una": [33.3, 50, 0],
    "k__B|p__Firm|g__Una|s__Una_a": [16.7, 25, 0],
    "k__B|p__Firm|g__Una|s__Una_b": [16.7, 25, 0],
    "k__B|p__Firm|g__Duo": [33.3, 0, 0],
    "k__B|p__Firm|g__Duo|s__Duo_a": [33.3, 0, 0],
    "k__B|p__Bact": [33.3, 50, 100],
    "k__B|p__Bact|g__Tres": [33.3, 50, 100],
    "k__B|p__Bact|g__Tres|s__Tres_a": [33.3, 50, 100],
}


@pytest.mark.parametrize("separator", "|;")
def test_rows_that_hold_their_descendants_are_not_added_again(separator):
    text = "#mpa_v30\n" + lineage_table(METAPHLAN, "clade_name").replace("|", separator)
    phyla = read(text, metadata=METADATA, rank="phylum")
    assert phyla.series == ("Firm", "Bact") and phyla.values[0].tolist() == [66.7, 33.3]
    assert read(text, metadata=METADATA, rank="genus").series == ("Una", "Duo", "Tres")
    leaves = read(text, metadata=METADATA)
    assert leaves.series == ("Una_a", "Una_b", "Duo_a", "Tres_a") and leaves.depth.tolist() == [100] * 3


def test_reads_that_a_clade_has_beyond_its_descendants_are_unclassified():
    kraken = {"d__B": [100, 90, 80], "d__B|p__P": [99, 60, 80], "d__B|p__P|g__Una": [40, 60, 0]}
    data = read(lineage_table(kraken), metadata=METADATA, rank="genus")
    assert dict(zip(data.series, data.values.T.tolist(), strict=True)) == {
        "unclassified B": [1, 30, 0],
        "unclassified P": [59, 0, 80],
        "Una": [40, 60, 0],
    }
    ratio = read(
        lineage_table(kraken), metadata=METADATA, columns="Una", transform="log-ratio", reference="P"
    )
    assert_allclose(ratio.values[:, 0], np.log([40 / 99, 1, 0.3 / 80]))


def test_a_short_lineage_with_reads_of_its_own_is_added():
    rows = {"k__B;p__P": [1, 0, 2], "k__B;p__P;c__C": [10, 20, 30]}
    assert read(lineage_table(rows), metadata=METADATA, rank="phylum").values.ravel().tolist() == [11, 20, 32]


@pytest.mark.parametrize(
    "lineage",
    [
        "d__Eukaryota;k__Fungi;p__P;c__C;o__O;f__Faceae;g__Una;s__Una_a",
        "sk__Bacteria;k__;p__P;f__Faceae;g__Una",
        "d__Bacteria;p__P;c__C;sc__S;o__O;f__Faceae;g__Una",
        "D_0__Bacteria;D_1__P;D_2__C;D_3__O;D_4__Faceae;D_5__Una",
        "d:Bacteria,p:P,f:Faceae,g:Una",
        "Root;Bacteria;P;C;O;Faceae;Una",
    ],
)
def test_a_rank_goes_by_its_prefix(lineage):
    for rank, name in (("phylum", "P"), ("family", "Faceae"), ("genus", "Una")):
        assert read(lineage_table({lineage: [1, 2, 3]}), metadata=METADATA, rank=rank).series == (name,)


def test_unmarked_ranks_that_the_names_contradict_are_refused():
    with pytest.raises(InputError, match="do not mark their ranks"):
        read(lineage_table({"Euk;Fungi;P;C;Oales;Faceae;Una": [1, 2, 3]}), metadata=METADATA, rank="genus")


@pytest.mark.parametrize("as_workbook", [False, True])
def test_what_qiime_s_metadata_declare_of_their_columns_wins(as_workbook):
    rows = [
        ["sample-id", "day", "cage", "dose", "diet"],
        ["#q2:types", "numeric", "categorical", "numeric", "categorical"],
        ["#q2:missing", "blank", "blank", "INSDC:missing", "INSDC:missing"],
        ["s1", "0", "1", "0.5", "low"],
        ["s2", "2", "2.50", "1.5", "high"],
        ["s3", "5", "3", "not collected", "not applicable"],
    ]
    metadata = workbook(rows) if as_workbook else "\n".join(map("\t".join, rows))
    data = read(hdf5(), metadata=metadata, covariates=["cage", "dose"], where={"day": "..2"})
    assert data.covariates.to_dict("list") == {"cage": ["1", "2.50"], "dose": [0.5, 1.5]}
    with pytest.raises(InputError, match="6, column 'diet': the covariate is missing"):
        read(hdf5(), metadata=metadata, covariates="diet")
    alone = read(metadata)
    assert alone.series == ("dose",) and np.isnan(alone.values[2, 0])

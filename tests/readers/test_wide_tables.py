"""Tables of many columns, which are parsed as one block."""

import numpy as np
import pandas as pd
import pytest
from made_files import read
from numpy.testing import assert_array_equal

from bayes_oussm import InputError
from bayes_oussm.readers import blocks, delimited

COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(2, (14, 2 * blocks.WIDE))).add_prefix("Otu")
SAMPLES = COUNTS.set_axis(pd.Index([f"s{i}" for i in range(14)], name="sample"))
METADATA = "sample,day\n" + "".join(f"s{i},{i}\n" for i in range(14))


@pytest.mark.lengthy
@pytest.mark.parametrize("large", [0, 2**22])
def test_a_wide_feature_table_gives_its_counts_and_names_a_bad_cell(monkeypatch, large):
    monkeypatch.setattr(delimited, "_LARGE", large)
    assert_array_equal(read(SAMPLES.to_csv(), metadata=METADATA).values, COUNTS)
    broken = SAMPLES.astype({"Otu900": str})
    broken.loc["s12", "Otu900"] = " many "
    with pytest.raises(InputError, match="line 14, column 'Otu900': 'many'"):
        read(broken.to_csv(), metadata=METADATA)


@pytest.mark.parametrize("spelling", [{}, {"sep": ";", "decimal": ","}])
def test_a_few_columns_of_a_wide_table_are_read_wherever_its_time_is(spelling):
    table = COUNTS / 4
    table.insert(600, "day", range(14))
    data = read(table.to_csv(index=False, **spelling), columns=["Otu700", "Otu3"])
    assert_array_equal(np.c_[data.times, data.values], table[["day", "Otu700", "Otu3"]])
    assert len(data.source.left_out) == COUNTS.shape[1] - 2


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (SAMPLES.index, {"metadata": METADATA, "top": 3}),
        (pd.RangeIndex(14, name="day"), {"columns": ["Otu7"]}),
    ],
)
def test_no_step_looks_at_each_column_of_a_wide_table(monkeypatch, index, options):
    text, looks = COUNTS.set_axis(index).to_csv(), []
    monkeypatch.setattr(
        pd.Series, "to_numpy", lambda x, *a, f=pd.Series.to_numpy, **k: looks.append(x) or f(x, *a, **k)
    )
    read(text, **options)
    assert len(looks) < blocks.WIDE

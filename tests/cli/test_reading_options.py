"""The options for reading, as they are typed."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayes_oussm as bo
from bayes_oussm.cli.reading import Loader


def test_ages_absences_and_codes_by_column_reach_the_reader(tmp_path):
    path = tmp_path / "core.csv"
    path.write_text("age,taxon,n\n1,oak,99\n1,elm,99\n2,oak,-9\n3,oak,4\n3,elm,2\n")
    data = Loader(path, {"ages": "ka BP", "absent": "zero", "missing": ["elm=99", "-9"]})()
    assert str(data.ages) == "ka BP"
    assert_array_equal(data.values, [[4, 2], [np.nan, 0], [99, np.nan]])


@pytest.mark.lengthy
def test_what_simulate_writes_reads_back_with_its_names(cli):
    names = ["=ratio", "@depth 5", "a,b"]
    truth = bo.Parameters(theta=[[0.3]], loadings=[[1.0], [0.5], [0.7]], noise_var=0.1, mean=0.0)
    frame = bo.simulate(truth, range(40), seed=1, series=names).assign(plot="-N")
    bo.OUSSM(frame, 1, subject="plot").fit_mle(starts=1, cores=1).save("fit.nc")
    assert cli("simulate fit.nc --seed 1 --out drawn.csv").status == 0
    assert "'=ratio" in Path("drawn.csv").read_text()
    data = bo.read("drawn.csv", subject="plot")
    assert (list(data.series), data.subjects) == (names, ("-N",))

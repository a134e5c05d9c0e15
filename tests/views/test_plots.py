import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_oussm as bo
from bayes_oussm.criticism.calibration import summarise

OF_A_FIT = ["series", "half_lives", "eigenvalues", "loadings", "cross_correlation", "one_step", "residuals"]


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found


def titles(figure):
    return [ax.get_title("left") or ax.get_title() for ax in figure.axes]


@pytest.fixture(scope="module")
def grid():
    """25 cells, one of them land, with latitudes that run from north to south."""
    truth = bo.Parameters([[0.3]], np.linspace(0.2, 2, 25)[:, None], 0.2, 0.0)
    values = bo.simulate(truth, range(80), seed=2).to_numpy(copy=True).reshape(80, 5, 5)
    values[:, 0, 0] = np.nan
    coords = {"time": range(80), "lat": [4.0, 3, 2, 1, 0], "lon": [10.0, 11, 12, 13, 14]}
    return bo.OUSSM(xr.DataArray(values, coords, dims=list(coords)), 1).fit_mle(starts=2)


@pytest.mark.parametrize("name", OF_A_FIT)
def test_each_plot_draws_odd_names_on_the_callers_axes(fit, name):
    count = {"series": 3, "one_step": 3, "loadings": 2, "cross_correlation": 6, "residuals": 4}.get(name, 1)
    figure, axes = plt.subplots(count)
    assert getattr(bo.plot, name)(fit, ax=axes) is figure
    figure.canvas.draw()
    assert plt.get_fignums() == [figure.number]
    assert all(ax.has_data() for ax in figure.axes)


@pytest.mark.parametrize("name", [*OF_A_FIT, "comparison", "calibration"])
def test_each_plot_refuses_what_it_cannot_draw(frame, name):
    with pytest.raises(bo.InputError, match="not DataFrame"):
        getattr(bo.plot, name)(frame)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("series", {"series": "nope"}, "no series 'nope'"),
        ("series", {"subject": "a"}, "no subject 'a'"),
        ("series", {"covariates": {"dose": 1}}, "give forecast too"),
        ("series", {"ax": [None]}, "needs 3 Matplotlib axes"),
        ("half_lives", {"level": 95}, "level must lie"),
        ("loadings", {"form": "rotated"}, "form must be"),
    ],
)
def test_bad_options_are_named(fit, name, options, message):
    with pytest.raises(bo.InputError, match=message):
        getattr(bo.plot, name)(fit, **options)


def test_series_shows_the_data_and_the_forecast_in_order_of_time(fit):
    ahead = fit.data.times[-1] + np.array([5.0, 1.0, 3.0])
    (ax,) = bo.plot.series(fit, series="=1+1", forecast=ahead).axes
    np.testing.assert_array_equal(line(ax, "data").get_ydata(), fit.data.values[:, 1])
    expected = fit.forecast(np.sort(ahead))["signal_mean"].sel(series="=1+1")
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), np.c_[np.sort(ahead), expected])


def test_one_step_crosses_the_values_outside_their_intervals(fit, frame):
    later = frame.iloc[150:].copy()
    later.iloc[7, 0] += 20
    figure = bo.plot.one_step(fit, later, level=0.8)
    assert later.index[7] in line(figure.axes[0], "outside").get_xdata()
    crosses = sum(len(line(ax, "outside").get_xdata()) for ax in figure.axes)
    assert 1 - crosses / later.size == pytest.approx(float(fit.one_step(later, level=0.8)["coverage"]))


def test_half_lives_stand_against_the_resolvable_range(fit):
    (ax,) = bo.plot.half_lives(fit).axes
    np.testing.assert_allclose([each.get_xdata()[0] for each in ax.lines], fit.rates()["half_life"])
    fast, slow = (patch.get_bbox() for patch in ax.patches)
    assert (fast.x0, slow.x1) == pytest.approx(ax.get_xlim())
    np.testing.assert_allclose([slow.x0, fast.x1], np.log(2) / np.array(fit.model.sampling.resolvable))


def test_half_lives_has_a_row_for_each_subject(cohort):
    (ax,) = bo.plot.half_lives(cohort, level=0.8).axes
    rows = dict(
        zip((text.get_text() for text in ax.get_yticklabels()), ax.collections[0].get_segments(), strict=True)
    )
    assert set(rows) == {"population", "s0 (control)", "s1 (treated)", "s2 (control)", "s3 (treated)"}
    own = cohort.rates(subject="s1", level=0.8).loc[1, ["half_life_lower", "half_life_upper"]]
    np.testing.assert_allclose(rows["s1 (treated)"][:, 0], own)


def test_eigenvalues_of_a_pair_lie_on_both_sides_of_the_axis(fit):
    drawn = line(bo.plot.eigenvalues(fit).axes[0], "estimate").get_xydata() @ [1, 1j]
    assert drawn[0].imag > 0
    np.testing.assert_allclose(drawn, fit.params.eigenvalues)


def test_a_subjects_eigenvalues_are_its_own(cohort):
    cloud = line(bo.plot.eigenvalues(cohort, subject="s1").axes[0], "draws").get_xdata()
    assert np.median(cloud) == pytest.approx(cohort.rates(subject="s1").loc[1, "rate"])


@pytest.mark.parametrize("form", ["canonical", "modal"])
def test_loadings_are_those_of_the_form(fit, form):
    drawn = [ax.lines[-1].get_xdata() for ax in bo.plot.loadings(fit, form=form).axes]
    np.testing.assert_allclose(
        np.transpose(drawn), (fit.params.modal() if form == "modal" else fit.params).loadings
    )


def test_gridded_loadings_are_a_map_with_north_up_and_land_blank(grid):
    ax = bo.plot.loadings(grid).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    cells = ax.collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(cells[::-1].ravel(), np.r_[np.nan, grid.params.loadings[:, 0]])


@pytest.mark.lengthy
def test_many_series_keep_their_titles_apart(grid):
    figure = bo.plot.series(grid)
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert titles(figure) == list(grid.data.series)
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 24
    assert len(bo.plot.cross_correlation(grid).axes) == 12


def test_cross_correlation_names_the_later_series(fit):
    check, (first, second, _) = fit.check(), fit.data.series
    figure = bo.plot.cross_correlation(fit, series=[first, second], check=check)
    (ax,) = [ax for ax in figure.axes if ax.get_title() == f"{first}, and\n{second} later"]
    table = check.cross_correlation
    pair = table[(table["series"] == first) & (table["other"] == second)].sort_values("lag")
    np.testing.assert_array_equal(line(ax, "data").get_xydata(), pair[["lag", "empirical"]])


def test_residuals_name_an_outlier(frame):
    spoilt = frame.set_axis(frame.index.to_numpy().round(2)).copy()
    spoilt.iloc[40, 2] += 12
    ax = bo.plot.residuals(bo.OUSSM(spoilt, 2).fit_mle(starts=2)).axes[0]
    assert ax.texts[0].get_text() == f"{spoilt.index[40]:g}"


@pytest.mark.lengthy
def test_subjects_get_panels_of_their_own(cohort):
    assert titles(bo.plot.one_step(cohort, series="y2")) == ["s0: y2", "s1: y2", "s2: y2", "s3: y2"]
    ahead = pd.date_range("2024-06-01", periods=3, tz="Europe/Berlin")
    figure = bo.plot.series(cohort, subject="s2", forecast=ahead, covariates={"dose": 0.0})
    assert titles(figure) == ["s2: y1", "s2: y2"]
    own = cohort.data.values[cohort.data.subject == "s2", 0]
    np.testing.assert_array_equal(line(figure.axes[0], "data").get_ydata(), own)
    assert len(bo.plot.residuals(cohort, subject="s2").axes[0].lines[0].get_xdata()) == 30


def test_comparison_puts_each_choice_at_zero(comparison):
    (ax,) = bo.plot.comparison(comparison).axes
    for name in ("aic", "bic"):
        column = comparison.table[name]
        np.testing.assert_allclose(line(ax, name.upper()).get_ydata(), column - column[comparison.best[name]])


def test_calibration_marks_the_quantity_that_leaves_its_band():
    rows = [
        {"ranks": {"even": k, "low": k // 10}, "covered": {"even": True, "low": k > 20}} for k in range(100)
    ]
    runs = pd.DataFrame(rows).assign(max_rhat=1.0, min_ess=500.0, divergences=0, seed=0, error=None)
    figure = bo.plot.calibration(summarise(runs, 0.95))
    assert titles(figure) == ["even", "low: fails"]
    even, low = (ax.lines[-1].get_ydata() for ax in figure.axes)
    np.testing.assert_allclose(even, 0, atol=1e-12)
    assert low.max() == pytest.approx(0.9)

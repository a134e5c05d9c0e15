import base64
import html
import os
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayes_oussm as bo
from bayes_oussm.views import tables, words

FIGURES = [
    "half_lives",
    "eigenvalues",
    "shocks",
    "comparison",
    "series",
    "loadings",
    "cross_correlation",
    "spectrum",
    "skill",
    "one_step",
    "residuals",
]


@pytest.fixture(scope="module")
def page(tmp_path_factory, frame, fit, comparison):
    """The report of a fit that was saved and loaded."""
    folder = tmp_path_factory.mktemp("report")
    fit.save(folder / "fit.nc")
    loaded = bo.load(folder / "fit.nc")
    return bo.report(loaded, folder / "report.html", later_data=frame.iloc[150:], comparison=comparison)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        reason = "there is no Chromium on the PATH"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@pytest.mark.lengthy
@pytest.mark.parametrize("width", [1280, 375])
def test_a_browser_shows_the_page_without_a_network(browser, page, width):
    tab, blocked, dialogs = browser.new_page(viewport={"width": width, "height": 800}, offline=True), [], []

    def only_the_page(route):
        if route.request.url == page.as_uri():
            route.continue_()
        else:
            blocked.append(route.request.url)
            route.abort()

    tab.route("**/*", only_the_page)
    tab.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))
    tab.on("console", lambda message: blocked.append(message.text))  # What the page's own policy refuses.
    tab.goto(page.as_uri())

    drawn = tab.evaluate("[...document.images].filter(i => i.naturalWidth).map(i => i.closest('figure').id)")
    assert drawn == FIGURES
    assert blocked == dialogs == []
    assert tab.locator("script").count() == 0
    assert "<script>alert(1)</script>" in tab.inner_text("#methods")
    assert tab.locator("h2").first.inner_text() == "Findings"
    assert tab.evaluate("document.documentElement.scrollWidth") <= width


def test_the_page_has_the_findings_and_the_methods(page, fit, comparison):
    text = html.unescape(page.read_text(encoding="utf-8"))
    rate, frequency, half_life = fit.rates().loc[1, ["rate", "frequency", "half_life"]]
    assert (
        f"In modes 1 and 2, half of a deviation from equilibrium is gone after {words.number(half_life)}"
        in text
    )
    assert 0 < frequency < 0.69 * rate  # so that a deviation swings back by less than a hundredth
    assert "does not visibly oscillate" in text
    assert "of the 60 held-out values" in text
    assert "from 4 starts with seed 0" in text
    assert f"numba {fit.versions['numba']}" in text
    assert all(sentence in text for sentence in (*fit.warnings, *comparison.findings))


def test_the_page_names_no_path_and_its_figures_show_names_as_typed(page):
    text = page.read_text(encoding="utf-8")
    figures = "".join(base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]+)"', text))
    assert ">$x_{1$<" in figures
    assert "<script" not in text + figures
    for folder in (page.parent, Path(bo.__file__).parent):
        assert str(folder) not in text + figures


@pytest.mark.lengthy
def test_a_cohort_has_subjects_contrast_coefficients_and_priors(cohort, tmp_path):
    text = html.unescape(bo.report(cohort, tmp_path / "r.html", subject="s3", level=0.9).read_text("utf-8"))
    own = cohort.rates(subject="s3", level=0.9).loc[1]
    assert (
        f"of subject s3, half of a deviation from equilibrium is gone after {words.number(own['half_life'])}"
        in text
    )
    assert f"(90% interval {words.between(own['half_life_lower'], own['half_life_upper'])})" in text
    assert f"treated returns to equilibrium {words.number(cohort.contrast()['ratio'].item())} times" in text
    assert all(f"<td>{cell}</td>" in text for cell in ("s0", "treated / control", "dose"))
    assert all(cohort.model.priors.describe(name) in text for name in cohort.model.prior_names)
    assert text.count("<img") == 8
    assert plt.get_fignums() == []


@pytest.mark.lengthy
def test_a_handful_of_rows_of_one_series_gets_a_report(tmp_path):
    data = pd.DataFrame({"y": [1.0, 1.4, 1.2, 0.3, 0.1, 0.6]}, index=[0, 1, 2, 5, 6, 9])
    text = bo.report(bo.OUSSM(data, 1).fit_map(starts=2), tmp_path / "r.html").read_text("utf-8")
    assert "maximum a posteriori" in text
    assert text.count("<figure") == 9


def test_an_earlier_report_is_replaced_only_when_asked(fit, tmp_path):
    (path := tmp_path / "r.html").write_text("mine")
    with pytest.raises(bo.InputError, match="overwrite=True"):
        bo.report(fit, path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("name", ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "\tx"])
def test_formulas_stay_text_in_csv_and_numbers_stay_numbers(name):
    table = pd.DataFrame({name: [-1.5], "series": [name], "plain": ["a=b"]})
    assert tables.to_csv(table) == f"'{name},series,plain\n-1.5,'{name},a=b\n"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.500"),
        (99.96, "100"),
        (-12345.6, "-12346"),
        (2e-7, "2.00e-07"),
        (0.0, "0"),
        (float("nan"), "-"),
    ],
)
def test_numbers_keep_three_digits(value, text):
    assert words.number(value) == text

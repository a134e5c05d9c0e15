"""Runs that are stopped, limited, or kept from their folder."""

import os
from pathlib import Path

import pytest

import bayes_oussm as bo
from bayes_oussm.fitting import nuts, threads
from bayes_oussm.views import folder

MLE = "--factors 1 --method mle --starts 2 --out results"
NUTS = "--draws 50 --tune 50 --chains 3 --starts 2 --cores 1 --out results"


def contents(path="results"):
    return {file.name: file.read_bytes() for file in Path(path).iterdir() if file.is_file()}


@pytest.fixture
def earlier(cli):
    Path("results").mkdir()
    for name in ("fit.nc", "report.html", "rates.csv", "parameters.csv"):
        Path("results", name).write_text("earlier")
    return contents()


@pytest.fixture
def open_in_excel(monkeypatch):
    """From when it is called, Windows refuses to move or replace results/parameters.csv."""

    def replace(source, target):
        if Path("results/parameters.csv").resolve() in (Path(source).resolve(), Path(target).resolve()):
            raise PermissionError(13, "The file is being used by another process")
        real(source, target)

    real = os.replace
    return lambda: monkeypatch.setattr(os, "replace", replace)


def once(monkeypatch, owner, name, action, call=1):
    """Do `action` before that call of a function. Returns the list of its calls."""

    def function(*arguments, **options):
        calls.append(arguments)
        if len(calls) == call:
            action()
        return real(*arguments, **options)

    real, calls = getattr(owner, name), []
    monkeypatch.setattr(owner, name, function)
    return calls


def ctrl_c():
    raise KeyboardInterrupt


def test_a_file_that_is_open_is_refused_before_the_fit(refused, table, earlier, open_in_excel):
    open_in_excel()
    assert "Excel" in refused("fit", table, MLE, "--overwrite")
    assert contents() == earlier


@pytest.mark.lengthy
def test_a_file_opened_during_the_fit_costs_neither_run(
    cli, table, earlier, open_in_excel, monkeypatch, no_figures
):
    once(monkeypatch, bo.OUSSM, "fit_mle", open_in_excel)
    result = cli("fit", table, MLE, "--overwrite")
    assert result.status == 2 and "half-life" in result.out
    assert "parameters.csv" in result.err and str(Path("results/new")) in result.err
    assert contents() == earlier and not Path("results/unfinished").exists()
    assert contents("results/new").keys() >= earlier.keys()


def test_ctrl_c_while_the_files_are_swapped_puts_them_back(cli, table, earlier, monkeypatch):
    once(monkeypatch, folder, "_move", ctrl_c, call=len(earlier) + 3)
    assert cli("fit", table, MLE, "--overwrite --cores 1").status == 130
    assert contents() == earlier


@pytest.mark.lengthy
def test_only_the_same_command_may_finish_a_folder_that_was_half_written(
    cli, refused, table, monkeypatch, no_figures
):
    once(monkeypatch, folder.Folder, "write", ctrl_c, call=2)
    assert cli("fit", table, MLE).status == 130
    assert contents().keys() == {"fit.nc", "rates.csv"}
    assert "--overwrite" in refused("fit", table, MLE, "--trend")
    assert cli("fit", table, MLE).status == 0
    assert "--overwrite" in refused("fit", table, MLE)


def test_a_run_adds_no_table_to_the_fit_of_another(table, tmp_path):
    first, second = (folder.Folder.prepared(tmp_path, overwrite=True, run=run) for run in "ab")
    first.save(bo.OUSSM(bo.read(table), 1).fit_mle(starts=2))
    second.save(bo.OUSSM(bo.read(table), 1, trend=True).fit_mle(starts=2))
    with pytest.raises(bo.InputError, match="Another run"):
        first.write("rates.csv", "")
    assert contents(tmp_path).keys() == {"fit.nc"}


@pytest.mark.lengthy
def test_a_stopped_run_offers_its_draws_and_goes_on(cli, refused, table, monkeypatch, no_figures):
    chains = once(monkeypatch, nuts, "nutpie_model", ctrl_c, call=3)
    stopped = cli("fit", table, "--factors 1", NUTS)
    assert stopped.status == 130 and "Finished chains: 2." in stopped.err and "--partial" in stopped.err
    assert "no draws so far" in refused("fit", table, "--factors 1 --trend --partial", NUTS)
    found = cli("fit", table, "--factors 1 --partial --json", NUTS).json()
    assert "These draws are partial" in found["warnings"][0]
    assert "These draws are partial" in Path("results/partial/report.html").read_text(encoding="utf-8")
    assert not contents()

    resumed = cli("fit", table, "--factors 1", NUTS)
    assert resumed.status == 0 and "Going on" in resumed.err and len(chains) == 4
    assert not Path("results/unfinished").exists()
    part, whole = bo.load("results/partial/fit.nc"), bo.load("results/fit.nc")
    assert part.partial and not whole.partial
    assert (part.points.theta == whole.points.theta[:100]).all()


@pytest.mark.lengthy
def test_a_comparison_goes_on_within_a_fit_and_overwrite_drops_older_fits(
    cli, table, monkeypatch, no_figures
):
    Path("results/fits").mkdir(parents=True)
    for name in (f"sample-2-{'0' * 32}.nc", "mine.nc"):
        Path("results/fits", name).touch()
    chains = once(monkeypatch, nuts, "nutpie_model", ctrl_c, call=3)
    assert [cli("compare", table, "--factors 1 --overwrite", NUTS).status for _ in range(2)] == [130, 0]
    assert len(chains) == 4
    assert sorted(path.name[:8] for path in Path("results/fits").iterdir()) == ["mine.nc", "sample-1"]


@pytest.mark.lengthy
def test_a_comparison_is_printed_though_the_disk_is_full(cli, table, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = cli("compare", table, MLE)
    assert result.status == 2 and "bic" in result.out and "No space left" in result.err
    assert not contents()


@pytest.mark.lengthy
@pytest.mark.parametrize("command", ["fit", "compare"])
def test_cores_bounds_every_part_of_a_command(cli, table, command, monkeypatch, no_figures):
    monkeypatch.setattr(threads, "allowed_cores", lambda: 64)
    monkeypatch.delattr(threads, "ThreadPoolExecutor")
    monkeypatch.delattr("multiprocessing.get_context")
    assert cli(command, table, "--factors 1", NUTS).status == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [("--cores 0", "--cores must be"), ("--partial", "--out"), (f"--partial {MLE}", "NUTS")],
)
def test_options_that_cannot_serve_are_refused(refused, table, options, message):
    assert message in refused("fit", table, options)

"""What only a process of its own shows."""

import os
import signal
import subprocess
import sys
import time

import pytest

import bayes_oussm as bo

PROGRAM = [sys.executable, "-m", "bayes_oussm"]


def program(before):
    return [sys.executable, "-c", f"{before}\nfrom bayes_oussm.cli import main\nmain()"]


TALKATIVE = program("from bayes_oussm.fitting import progress; progress.INTERVAL = 0.1")
MLE = ["--factors", "1", "--method", "mle", "--starts", "2"]


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines if line.startswith("import time:")}


def test_version(cli):
    assert cli("--version") == (0, f"bayes-oussm {bo.__version__}\n", "")


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    modules = imported(*arguments)
    assert "typer" in modules
    assert not modules & {"numpy", "pandas", "numba", "scipy", "matplotlib", "xarray", "pymc"}


@pytest.mark.parametrize("command", ["", "fit", "compare", "forecast", "simulate", "design"])
def test_help_shows_no_value_after_a_flag(cli, command):
    text = cli(command, "--help").out
    assert "--help" in text
    assert "bool" not in text


@pytest.mark.lengthy
def test_a_point_fit_imports_no_sampler_and_no_plots(table):
    modules = imported("fit", table, *MLE)
    assert "numba" in modules
    assert not modules & {"matplotlib", "xarray", "arviz", "nutpie", "pymc", "pytensor", "jinja2"}


def test_bad_input_exits_2_without_a_traceback(tmp_path):
    result = subprocess.run([*PROGRAM, "fit", "absent.csv"], capture_output=True, text=True, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.lengthy
def test_a_closed_pipe_is_quiet(table, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reader, writer = os.pipe()
    os.close(reader)
    command = [*PROGRAM, "fit", table, *MLE]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert "Fitting" in result.stderr
    assert not any(word in result.stderr for word in ("Error", "Traceback", "Exception"))


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(
    ("options", "cue"),
    [
        (["--draws", "100000", "--starts", "2"], b"Sampling 4 chains: "),
        (["--method", "mle", "--starts", "100000"], b"Searching for maxima: "),
    ],
)
def test_ctrl_c_ends_promptly_and_leaves_no_results(table, tmp_path, options, cue):
    command = [*TALKATIVE, "fit", table, "--factors", "1", "--out", tmp_path, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            said = b""
            while cue not in said:
                said += (chunk := process.stderr.read1())
                assert chunk, said.decode()
            time.sleep(0.5)
            os.killpg(process.pid, signal.SIGINT)
            said += process.communicate(timeout=5)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert said.endswith(b"Interrupted.\n")
    assert b"Traceback" not in said
    sampled = "--draws" in options
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished"] * sampled
    assert (b"Add --partial" in said) == sampled
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_ends_a_program_that_is_deep_in_compiled_code():
    endless = """
import hashlib
from bayes_oussm.cli import process
process.run = lambda _: print(flush=True) or hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""
    with subprocess.Popen(program(endless), stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=30) == 130
        finally:
            process.kill()


@pytest.mark.lengthy
def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path):
    data = bo.simulate(bo.Parameters([[0.3]], [[1.0]], 0.2, 0.0), range(60), seed=1, series=["δ13C"])
    bo.OUSSM(data, 1).fit_mle(starts=2).save(tmp_path / "fit.nc")
    windows = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([*PROGRAM, "smooth", tmp_path], capture_output=True, env=windows, check=True)
    assert result.stdout.count(",δ13C,".encode()) == 60


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform == "win32", reason="PyTensor does not use the home folder there")
def test_pytensor_is_imported_though_the_home_folder_cannot_be_written(tmp_path):
    importing = "from bayes_oussm.cli import process\n"
    importing += "process.run = lambda _: __import__('pytensor.link.numba.cache') and 0"
    subprocess.run(program(importing), env=os.environ | {"HOME": str(tmp_path / "absent")}, check=True)
    assert not list(tmp_path.iterdir())

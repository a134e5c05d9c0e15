"""The commands that the manual gives for the field files, as they stand there."""

import json
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
TEXT = (DOCS / "guides" / "reading.md").read_text().split("some well-known files")[1].replace("\\\n", " ")
COMMANDS = re.findall(r"^bayes-oussm (fit \S+ .*)$", TEXT, re.MULTILINE)


def test_every_field_file_has_a_command(shared):
    assert [path.name for path in (shared / "field").iterdir() if path.name not in TEXT] == []


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS, ids=[command.split()[1] for command in COMMANDS])
def test_a_documented_command_fits_its_file(cli, shared, monkeypatch, command):
    monkeypatch.chdir(shared / "field")
    result = cli(command, "--seed 1 --json")
    assert result.status == 0, result.err
    fit = json.loads(result.out)
    print(result.err, fit)
    assert len(fit["rates"]) == fit["factors"]
    assert not any("not converged" in warning for warning in fit["warnings"])
    if "treasury" in command:
        assert any("too slow for the span" in warning for warning in fit["warnings"])

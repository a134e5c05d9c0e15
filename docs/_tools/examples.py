"""Runs the examples of a page. `python docs/_tools/examples.py PAGE...` also renews what the pages show.

The `python` blocks of a page, and its `sh` blocks of `bayes-oussm` commands, run in order in one empty
folder. A `text` block straight after one of them is its output. A figure that the page shows as
`figures/NAME.png` is the file `NAME.png` that its code saves. A block after the comment `<!-- not run -->`
needs a file or a package that the reader must bring.
"""

import contextlib
import io
import logging
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import types
from dataclasses import dataclass
from pathlib import Path

from typer.testing import CliRunner

from bayes_oussm.cli.app import app

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"(?P<skip><!-- not run -->\n+)?^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
WIDTH = 92


@dataclass(frozen=True)
class Run:
    """What each block printed, by the block's position in the page, and the variables at the end."""

    printed: dict[int, str]
    variables: dict[str, object]


def commands(code: str) -> list[list[str]]:
    """The arguments of each `bayes-oussm` command in a block."""
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]
    return [words[1:] for words in lines if words[:1] == ["bayes-oussm"]]


def run_command(arguments: list[str]) -> str:
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"bayes-oussm {shlex.join(arguments)} failed:\n{result.output}")
    return result.stdout


def run(page: Path, folder: Path) -> Run:
    text, printed = page.read_text(encoding="utf-8"), {}
    script = types.ModuleType("example")
    with contextlib.chdir(folder):
        for block in BLOCK.finditer(text):
            if block["skip"]:
                continue
            with contextlib.redirect_stdout(io.StringIO()) as output:
                if block["language"] == "python":
                    above = "\n" * text.count(
                        "\n", 0, block.start("code")
                    )  # Errors then give the page's line.
                    exec(compile(above + block["code"], page, "exec"), vars(script))
                else:
                    print(*map(run_command, commands(block["code"])), sep="", end="")
            printed[block.start()] = output.getvalue()
    return Run(printed, vars(script))


def wrapped(output: str) -> str:
    """Sentences are broken to the width of the page. The rows of tables are left whole."""
    lines = [line.rstrip() for line in output.strip("\n").splitlines()]
    return "".join(
        (line if "   " in line else textwrap.fill(line, WIDTH, subsequent_indent="  ")) + "\n"
        for line in lines
    )


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = run(page, Path(folder)).printed
        for figure in Path(folder).glob("*.png"):
            if f"figures/{figure.name})" in text:
                shutil.copy(figure, DOCS / "figures")
    for block in reversed(list(BLOCK.finditer(text))):
        if block["output"] is not None and block.start() in printed:
            text = (
                text[: block.start("output")] + wrapped(printed[block.start()]) + text[block.end("output") :]
            )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    logging.basicConfig()
    for name in sys.argv[1:]:
        renew(Path(name).resolve())

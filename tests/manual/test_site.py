"""The built site, as a reader gets it."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import typer.main
from bs4 import BeautifulSoup

import bayes_oussm as bo
from bayes_oussm.cli.app import app

ROOT = Path(__file__).parents[2]
GENERATED = "docs/reference/generated"
COMMANDS = typer.main.get_command(app).commands


@pytest.fixture(scope="module")
def conf():
    return runpy.run_path(ROOT / "docs" / "conf.py")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "site"
    command = [sys.executable, "-m", "sphinx", "-W", "-q", "-c", "docs", ".", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture(scope="module")
def pages(site):
    return {
        path: BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        for path in site.rglob("*.html")
        if "_static" not in path.parts
    }


@pytest.fixture(scope="module")
def anchors(pages):
    return {path: {tag["id"] for tag in page.select("[id]")} for path, page in pages.items()}


@pytest.mark.parametrize("name", ["OUSSM", "read"])
def test_every_keyword_is_in_one_group(conf, name):
    grouped = " ".join(conf["keyword_groups"][name].values()).split()
    ungrouped = [each for each in inspect.signature(getattr(bo, name)).parameters if each not in grouped]
    assert not ungrouped, f"Add {ungrouped} to keyword_groups in docs/conf.py."
    assert len(grouped) == len(set(grouped))


def test_a_keyword_without_a_group_is_still_shown():
    grouped = runpy.run_path(ROOT / "docs" / "_tools" / "reference.py")["grouped"]
    lines = ["Parameters", "----------", "new : int", "    Fresh.", "old : str", "    Known."]
    text = "\n".join(grouped(lines, {"Familiar": "old"}))
    assert re.search(r"Familiar.*old.*Known\..*Other keywords.*new.*Fresh\.", text, re.DOTALL)


def test_links_in_the_readme_lead_to_files():
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.lengthy
def test_every_public_name_is_in_the_reference(conf, anchors):
    names = []
    for name in bo.__all__:
        value = getattr(bo, name)
        if inspect.ismodule(value):
            names += [f"{name}.{member}" for member in value.__all__]
            continue
        names.append(name)
        if inspect.isclass(value):
            inherited = dir(bo.Fit) if bo.Fit in value.__mro__[1:] else []
            names += [
                f"{name}.{member}"
                for member, _ in inspect.getmembers(value, lambda x: callable(x) or isinstance(x, property))
                if member[0] != "_" and member not in [*inherited, *conf["internal_members"].split()]
            ]
    shown = set().union(*anchors.values())
    assert [name for name in names if f"bayes_oussm.{name}" not in shown] == []


@pytest.mark.lengthy
@pytest.mark.parametrize(("name", "page"), [("OUSSM", "class-OUSSM"), ("read", "read")])
def test_every_keyword_is_described(site, pages, name, page):
    terms = pages[site / GENERATED / f"{page}.html"].select("p.rubric + dl > dt > strong")
    described = {keyword for term in terms for keyword in term.text.split(", ")}
    assert set(inspect.signature(getattr(bo, name)).parameters) - described == set()


@pytest.mark.lengthy
@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_in_the_reference(site, pages, name):
    shown = {tag.text for tag in pages[site / GENERATED / f"command-{name}.html"].select(".option .sig-name")}
    flags = {flag for each in COMMANDS[name].params for flag in (*each.opts, *each.secondary_opts)}
    assert {flag for flag in flags if flag.startswith("-")} - shown == set()


@pytest.mark.lengthy
def test_no_inner_link_is_broken_and_nothing_is_loaded_from_a_network(pages, anchors):
    broken = set()
    for path, page in pages.items():
        for tag in page.select("[href], [src]"):
            address = urlsplit(tag.get("href") or tag.get("src"))
            if address.scheme or address.netloc:
                sound = tag.name == "a"
            else:
                target = (path.parent / unquote(address.path)).resolve() if address.path else path
                anchor = unquote(address.fragment)
                sound = target.exists() and (not anchor or anchor in anchors[target])
            if not sound:
                broken.add((path.name, address.geturl()))
    assert broken == set()

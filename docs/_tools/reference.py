"""A Sphinx extension that writes the reference from the package's public names and its command line."""

import inspect
import re
import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer.main
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import bayes_oussm
from bayes_oussm.cli.app import app as program

GENERATED = Path(__file__).parents[1] / "reference" / "generated"
UNGROUPED = "Other keywords"


def heading(text: str, line: str) -> str:
    return f"{text}\n{line * len(text)}\n\n"


def listing(names: list[str]) -> str:
    """A table of names with their summaries, and their pages in the sidebar."""
    rows = "".join(f"   {name}\n" for name in names)
    return (
        f".. autosummary::\n   :signatures: none\n\n{rows}\n.. toctree::\n   :hidden:\n\n"
        + "".join(f"   {page_of(name)}\n" for name in names)
        + "\n"
    )


def page_of(name: str) -> str:
    """`Design` and `design` need different files, also where file names ignore case."""
    return f"class-{name}" if name[0].isupper() else name


def class_page(name: str, cls: type, internal: list[str]) -> str:
    """What a class inherits from another public class stays on that class's page."""
    parents = [base for base in cls.__mro__[1:] if getattr(bayes_oussm, base.__name__, None) is base]
    text = f".. autoclass:: {name}\n   :members:\n   :exclude-members: {', '.join(internal)}\n"
    if parents:
        return f"It also has every attribute and method of :class:`{parents[0].__name__}`.\n\n{text}"
    foreign = [base.__name__ for base in cls.__mro__ if not base.__module__.startswith("bayes_oussm")]
    return f"{text}   :inherited-members: {', '.join(foreign)}\n"


def module_page(name: str, module: Any) -> str:
    text = f".. automodule:: bayes_oussm.{name}\n\n"
    for member in module.__all__:
        value = getattr(module, member)
        if callable(value):
            text += f".. auto{'class' if inspect.isclass(value) else 'function'}:: {member}\n\n"
        else:
            text += f".. data:: {member}\n\n   ``{value!r}``\n\n"
    return text


def python_pages(internal: list[str]) -> Iterator[tuple[str, str]]:
    start = ".. currentmodule:: bayes_oussm\n\n"
    kinds: dict[str, list[str]] = {"Classes": [], "Functions": [], "Modules": []}
    for name in sorted(bayes_oussm.__all__):
        value = getattr(bayes_oussm, name)
        if inspect.ismodule(value):
            kind, body = "Modules", module_page(name, value)
        elif inspect.isclass(value):
            kind, body = "Classes", class_page(name, value, internal)
        else:
            kind, body = "Functions", f".. autofunction:: {name}\n"
        kinds[kind].append(name)
        yield page_of(name), start + heading(name, "=") + body
    opening = "After ``import bayes_oussm as bo``, each of these names is available as ``bo.NAME``.\n\n"
    tables = "".join(heading(kind, "-") + listing(names) for kind, names in kinds.items())
    yield "python", start + heading("Python", "=") + opening + tables


def plain(text: str | None) -> str:
    """Help text, with nothing in it taken for markup."""
    return re.sub(r"([*|`_\\])", r"\\\1", inspect.cleandoc(text or ""))


def option_entry(parameter: Any) -> str:
    kind = parameter.type_descriptor.annotation
    choices = "|".join(get_args(kind)) if get_origin(kind) is Literal else None
    if parameter.param_type_name == "argument":
        usage = parameter.metavar or parameter.name.upper()
    elif parameter.is_flag:
        usage = ", ".join([*parameter.opts, *parameter.secondary_opts])
    else:
        usage = f"{parameter.opts[0]} {parameter.metavar or choices or 'VALUE'}"
    text = plain(parameter.help)
    if parameter.show_default and parameter.default not in (None, False):
        text += f" The default is ``{parameter.default}``."
    return f".. option:: {usage}\n\n{textwrap.indent(text, '   ')}\n\n"


def command_page(name: str, command: Any) -> str:
    panels: dict[str, str] = defaultdict(str, {"Main options": ""})
    arguments = [
        each.metavar or each.name.upper() for each in command.params if each.param_type_name == "argument"
    ]
    for parameter in command.params:
        panels[parameter.rich_help_panel or "Main options"] += option_entry(parameter)
    return (
        heading(f"bayes-oussm {name}", "=")
        + f".. program:: bayes-oussm {name}\n\n{plain(command.help)}\n\n"
        + f".. code-block:: text\n\n   {' '.join(['bayes-oussm', name, *arguments])} [OPTIONS]\n\n"
        + "".join(heading(panel, "-") + entries for panel, entries in panels.items())
    )


def command_pages() -> Iterator[tuple[str, str]]:
    group: Any = typer.main.get_command(program)
    text = heading("Commands", "=") + "``--help`` after a command prints what its page says.\n\n"
    for name, command in group.commands.items():
        yield f"command-{name}", command_page(name, command)
        text += f":doc:`command-{name}`\n   {' '.join(plain(command.help).split('\n\n')[0].split())}\n\n"
    text += heading("Without a command", "-") + ".. program:: bayes-oussm\n\n"
    text += "".join(map(option_entry, group.params)) + ".. toctree::\n   :hidden:\n\n"
    yield "commands", text + "".join(f"   {name} <command-{name}>\n" for name in group.commands)


def write_pages(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for name, text in (*python_pages(app.config.internal_members.split()), *command_pages()):
        (GENERATED / f"{name}.rst").write_text(text, encoding="utf-8")


def grouped(lines: list[str], groups: dict[str, str]) -> list[str]:
    """A NumPy docstring whose Parameters are sorted under the headings of `groups`."""
    start = lines.index("Parameters")
    end = next((k - 1 for k in range(start + 2, len(lines)) if lines[k].startswith("---")), len(lines))
    title_of = {keyword: title for title, keywords in groups.items() for keyword in keywords.split()}
    sections: dict[str, list[str]] = {title: [] for title in (*groups, UNGROUPED)}
    section = sections[UNGROUPED]
    for line in filter(None, lines[start + 2 : end]):
        if line.startswith(" "):
            section.append(line)
        else:
            names, _, kind = line.partition(" : ")
            section = sections[title_of.get(names.split(",")[0], UNGROUPED)]
            section += ["", f"**{names}**" + f" ({kind})" * bool(kind), "    \\ "]
    body = [
        line
        for title, entries in sections.items()
        if entries
        for line in (f".. rubric:: {title}", *entries, "")
    ]
    return [*lines[:start], *body, *lines[end:]]


def group_keywords(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    if (groups := app.config.keyword_groups.get(name.removeprefix("bayes_oussm."))) and "Parameters" in lines:
        lines[:] = grouped(lines, groups)


def unlink_words_in_types(app: Sphinx, doctree: Any) -> None:
    """Only classes are links. Sphinx would link a word such as `factors` to any attribute of that name."""
    for link in list(doctree.findall(pending_xref)):
        if link.get("refspecific") and link["reftype"] == "class" and link["reftarget"].islower():
            link.replace_self(link.children)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("keyword_groups", {}, "env")
    app.add_config_value("internal_members", "", "env")
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", group_keywords, priority=400)  # Before napoleon.
    app.connect("doctree-read", unlink_words_in_types)
    return {"parallel_read_safe": True}

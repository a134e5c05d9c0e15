"""What the reports share: figures as addresses that hold their own content, and the templates."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from bayes_oussm.errors import InputError
from bayes_oussm.warning_filters import filtered

# Text stays text, so that the browser finds a font for any script. The salt makes the page repeatable.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayes_oussm", "svg.image_inline": True}
_SVG["axes.titley"] = 1.0  # Nothing stands above the axes, and looking for it slows the layout.
# Matplotlib's settings are the whole process's: two threads could leave ours in force.
_DRAWING = threading.Lock()


class Picture(NamedTuple):
    caption: str
    address: str | None  # None if it could not be drawn, and the caption then says why
    inches: float = 0.0

    @property
    def svg(self) -> str:
        return base64.b64decode((self.address or "").partition(",")[2]).decode()


def template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_oussm.views", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def picture(make: Callable[[], Figure], caption: str) -> Picture:
    with _DRAWING:
        return _drawn(make, caption)


def _drawn(make: Callable[[], Figure], caption: str) -> Picture:
    before, content = set(plt.get_fignums()), io.BytesIO()
    try:
        with plt.ioff(), plt.rc_context(_SVG), filtered("ignore", message="Glyph .* missing from font"):
            figure = make()
            if layout := figure.get_layout_engine():  # Left to itself, saving draws the figure twice.
                layout.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(content, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    except InputError as error:  # Too few rows for this plot, say, which is no reason to lose the others.
        return Picture(f"A figure is left out. {error}", None)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    address = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
    return Picture(caption, address, figure.get_figwidth())

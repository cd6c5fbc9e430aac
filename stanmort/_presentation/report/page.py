"""The page around the sections, and the pieces that they are made of."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stanmort._errors import DataWarning
from stanmort._presentation.markup import Markup, joined, table, tag
from stanmort._types import Array

# The same pictures whatever the user's style. Text stays text, so the browser can set any script.
CHART_STYLE: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "stanmort"}]
_ROWS_SHOWN, _MOST_ROWS = 24, 2000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Markup("""
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2329; background: #fff;
  max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.3rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #ccd3d9 }
h3 { font-size: 1.05rem; margin-bottom: .3rem }
p, ul { max-width: 48rem }
a { color: #005a8e }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem }
figure { margin: 1rem 0 }
img { max-width: 100% }
figcaption { color: #4a555e; font-size: .9rem; max-width: 48rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; font-size: .9rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e1e6ea; text-align: left; vertical-align: top }
th { border-bottom-color: #8a959e }
.number, .data :is(th, td):nth-child(n+3) { text-align: right }
td.number { white-space: nowrap }
pre { background: #f3f5f7; padding: .7rem; font-size: .85rem; white-space: pre-wrap }
summary { cursor: pointer; color: #005a8e }
.box { border-left: .35rem solid; padding: .1rem 1rem; margin: .8rem 0 }
.good { border-color: #00795a; background: #e9f6f1 }
.caution { border-color: #b87a00; background: #fdf5e3 }
.bad { border-color: #b3261e; background: #fcebea }
@media print { nav { display: none } figure, tr, .box { break-inside: avoid } h2, h3 { break-after: avoid } }
""")


def page(title: str, subtitle: str, sections: Mapping[str, Any]) -> str:
    """Sections that are None are left out."""
    anchors = {name: name.lower().replace(" ", "-") for name, body in sections.items() if body is not None}
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", _STYLE),
    ]
    links = tag("nav", (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items()))
    main = ([tag("section", tag("h2", name), sections[name], id=at), "\n"] for name, at in anchors.items())
    body = [tag("header", tag("h1", title), tag("p", subtitle), links), tag("main", main)]
    return f"<!DOCTYPE html>\n{tag('html', tag('head', head), tag('body', body), lang='en')}\n"


def picture(figure: Figure, description: str, caption: str) -> Markup:
    """As an image, in which a browser runs and fetches nothing."""
    svg = io.BytesIO()
    if engine := figure.get_layout_engine():  # left to `savefig`, the layout would cost a second drawing
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None})
    source = Markup("data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())
    return tag("figure", tag("img", src=source, alt=description), tag("figcaption", caption))


def listing(frame: pd.DataFrame) -> Markup:
    """A long table shows its top, and folds the whole away below."""
    shown = tag("div", table(frame, _ROWS_SHOWN), class_="scroll")
    if len(frame) <= _ROWS_SHOWN:
        return shown
    return joined(shown, folded(f"The whole table, of {len(frame):,} rows", frame))


def folded(summary: str, frame: pd.DataFrame) -> Markup:
    return tag("details", tag("summary", summary), tag("div", table(frame, _MOST_ROWS), class_="scroll"))


def with_interval(values: Array, form: str) -> list[str]:
    """Of rows that hold a median and its interval, which a point estimate lacks."""
    return [
        f"{median:{form}}" + ("" if np.isnan(lower) else f" ({lower:{form}} to {upper:{form}})")
        for median, lower, upper in values
    ]


@contextmanager
def cautions(lead: str) -> Iterator[list[Markup]]:
    """A list that is filled, after the block, with a box for each of its warnings about the data."""
    boxes: list[Markup] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield boxes
    texts = dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning)
    boxes += [box("caution", lead, text) for text in texts]


def box(tone: str, lead: str, text: str, *more: Any) -> Markup:
    """`tone` is good, caution or bad."""
    return tag("div", tag("p", tag("strong", lead), " ", text), *more, class_=f"box {tone}")

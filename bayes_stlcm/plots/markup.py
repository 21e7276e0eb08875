"""The pieces of a report: one HTML page that needs no other file, and in which users' text stays text."""

import base64
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.axes import Axes

from bayes_stlcm.plots.style import SeveralAxes, image_bytes

HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222; }
img { max-width: 100%; } pre, .table { overflow-x: auto; } pre { background: #f5f5f5; padding: 0.8em; }
pre { white-space: pre-wrap; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1em 0; font-size: 0.9em; }
th, td { border: 0; border-bottom: 1px solid #ddd; padding: 0.2em 0.6em; text-align: right; }
.words th, .words td { text-align: left; white-space: normal; overflow-wrap: anywhere; }
td { white-space: nowrap; } .caution { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.1em 1em; }
@media print { img, tr { break-inside: avoid; } h2, h3, h4 { break-after: avoid; } }
</style>"""


def page(title: str, parts: Iterable[str]) -> str:
    """The whole page, from its pieces of HTML."""
    return "\n".join([HEAD, tag("title", title), "</head><body>", tag("h1", title), *parts, "</body></html>\n"])


def tag(name: str, text: object) -> str:
    """An element that holds ``text``."""
    return f"<{name}>{escape(str(text))}</{name}>"


def bullets(items: Iterable[object]) -> str:
    """A list."""
    return "<ul>" + "".join(tag("li", item) for item in items) + "</ul>"


def html_table(table: pd.DataFrame, words: bool = False) -> str:
    """Without its index. A table of ``words`` is set flush left, and its lines may break."""
    cells = table.to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format, escape=True)
    return f'<div class="{"table words" if words else "table"}">{cells}</div>'


def image(axes: Axes | SeveralAxes, description: str) -> str:
    """The figure that holds ``axes``."""
    encoded = base64.b64encode(image_bytes(axes, dpi=90)).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{encoded}"></p>'

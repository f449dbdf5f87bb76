"""The frame and parts of a report, which is one page that loads nothing and runs nothing."""

import os
from pathlib import Path

from coordinator.reports.plots import inert
from fedknn.errors import InputError

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li, summary { overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.2; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; }
.warning { border-left: 4px solid #e69f00; background: #e69f0022; padding: .5rem .8rem; }
.note { font-size: .875rem; opacity: .8; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #8884; text-align: right; vertical-align: top; }
th { font-weight: 600; max-width: 14rem; overflow-wrap: break-word; }
th:first-child { text-align: left; padding-left: 0; }
th.under { padding-left: 1.4rem; font-weight: 400; }
td span { white-space: nowrap; opacity: .75; }
.matrix td { background: rgb(0 114 178 / calc(var(--share) * .5)); }
.plots { display: grid; gap: 0 2rem; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); }
figure { margin: 1rem 0; }
figcaption { font-weight: 600; }
svg { fill: none; }
svg text { fill: currentColor; font-size: 12px; text-anchor: middle; }
.grid { stroke: #8884; }
.guide { stroke: #888; stroke-dasharray: 3 4; }
.dots { stroke-width: 6; stroke-linecap: round; stroke-dasharray: none; }
.bar { stroke-width: 1; }
.legend { display: flex; flex-wrap: wrap; gap: 0 1rem; list-style: none; margin: 0; padding: 0; font-size: .875rem; }
.legend svg { width: 22px; margin-right: .3rem; }
@media (max-width: 34rem) {
  th, td { padding: .3rem; font-size: .8rem; }
  td span { display: block; font-size: .72rem; }
}
</style>"""


def check_path(path: Path) -> None:
    """Refuse before any allowance is spent."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {path} does not end in .html. Rename it.")
    check_writable(path)


def check_writable(path: Path) -> None:
    if os.path.isdir(path) or not (os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")


def page(title: str, parts: list[str]) -> str:
    return "\n".join([_HEAD, f"<title>{inert(title)}</title>", f"<h1>{inert(title)}</h1>", *parts, "</html>\n"])


def paragraph(text: str, style: str = "text") -> str:
    return f'<p class="{style}">{inert(text)}</p>'


def plots(drawn: list[str]) -> str:
    return f'<div class="plots">{"".join(drawn)}</div>'


def table(rows: list[list[str]], *, shaded: bool = False) -> str:
    """The first row and the first column are headings, and a heading that starts with a space is indented.

    With `shaded` the cells are counts, each as dark as its share of its row.
    """
    header, *body = rows
    lines = ["".join(f'<th scope="col">{inert(name)}</th>' for name in header)]
    for name, *texts in body:
        indent = ' class="under"' if name.startswith(" ") else ""
        cells = _shaded_cells(texts) if shaded else map(_figure_cell, texts)
        lines.append(f'<th scope="row"{indent}>{inert(name)}</th>' + "".join(cells))
    content = "\n".join(f"<tr>{line}</tr>" for line in lines)
    style = "matrix" if shaded else "figures"
    return f'<div class="scroll"><table class="{style}">\n{content}\n</table></div>'


def _shaded_cells(counts: list[str]) -> list[str]:
    total = max(1, sum(map(int, counts)))
    return [f'<td style="--share:{int(count) / total:.2f}">{count}</td>' for count in counts]


def _figure_cell(text: str) -> str:
    """An interval in square brackets is set more lightly than its figure."""
    value, bracket, interval = inert(text).partition("[")
    return f"<td>{value}<span>[{interval}</span></td>" if bracket else f"<td>{value}</td>"

"""The report's sections as text for a terminal, and as a page to print."""

import textwrap
from collections.abc import Sequence

from coordinator.policy.document import Section
from coordinator.reports import html
from coordinator.reports.plots import inert
from fedknn.text import printable

_WIDTH = 100
_PRINT_STYLE = """<style>
th, td { text-align: left; overflow-wrap: anywhere; }
h2:first-of-type + p { font-weight: 600; }
@page { size: A4; margin: 12mm; }
@media print {
  :root { color-scheme: light; }
  body { font-size: 8.5pt; line-height: 1.25; margin: 0; padding: 0; max-width: none; }
  h1 { font-size: 14pt; margin: 0; }
  h2 { font-size: 10pt; margin: 7pt 0 2pt; break-after: avoid; }
  p { margin: 2pt 0; }
  th, td { padding: 2pt 4pt; font-size: inherit; }
  tr { break-inside: avoid; }
}
</style>"""


def text(title: str, sections: Sequence[Section]) -> str:
    blocks = [printable(title)]
    for section in sections:
        lines = [section.heading]
        for what, *details in section.table[1:]:
            lines.append(_wrapped(what, "  - "))
            for heading, detail in zip(section.table[0][1:], details, strict=True):
                lines.append(_wrapped(f"{heading.capitalize()} {detail}", "    "))
        lines += [_wrapped(paragraph, "  ") for paragraph in section.paragraphs]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _wrapped(words: str, indent: str) -> str:
    return textwrap.fill(printable(words), _WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent))


def page(title: str, sections: Sequence[Section]) -> str:
    parts = [_PRINT_STYLE]
    for section in sections:
        parts.append(f"<h2>{inert(section.heading)}</h2>")
        if section.table:
            parts.append(_table(section.table))
        parts += [html.paragraph(paragraph.replace("`", "")) for paragraph in section.paragraphs]
    return html.page(title, parts)


def _table(rows: list[list[str]]) -> str:
    headings, *body = rows
    lines = ["".join(f'<th scope="col">{inert(heading.capitalize())}</th>' for heading in headings)]
    lines += ["".join(f"<td>{inert(cell)}</td>" for cell in row) for row in body]
    return "<table>\n" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "\n</table>"

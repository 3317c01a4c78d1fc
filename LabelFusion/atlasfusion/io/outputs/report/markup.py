"""HTML built as a tree, so that a name from a user's file can only ever be text."""

from __future__ import annotations

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from ....data.table import Table, cell_text

Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """`class_` becomes `class`, and `stroke_width` becomes `stroke-width`."""
    element = Element(name, {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()})
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + child
        elif child:
            element.text = (element.text or "") + child
    return element


def bullets(items: Iterable[Child], **attributes: object) -> Element | None:
    lines = [tag("li", item) for item in items]
    return tag("ul", *lines, **attributes) if lines else None


def table(data: Table) -> Element:
    numeric = [any(isinstance(row[i], int | float) for row in data.rows) for i in range(len(data.columns))]

    def line(kind: str, cells: Iterable[Child]) -> Element:
        return tag("tr", *(tag(kind, c, class_="number" * n) for c, n in zip(cells, numeric, strict=True)))

    header = line("th", (column.replace("_", " ").replace("mm3", "mm³") for column in data.columns))
    rows = (line("td", (c if isinstance(c, Element) else cell_text(c) for c in row)) for row in data.rows)
    return tag("div", tag("table", tag("thead", header), tag("tbody", *rows)), class_="scroll")

"""HTML tables and SVG plots, built as a tree, so that a name from a user's file can only ever be text."""

from __future__ import annotations

import math
from collections.abc import Iterable
from xml.etree.ElementTree import Element

from ...data.structure import default_structure
from ...data.table import Plot, Table, cell_text

Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """Make an element. The keyword `class_` becomes `class`, and `stroke_width` becomes `stroke-width`."""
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
    styles = ["number" if is_numeric else "" for is_numeric in numeric]

    def line(kind: str, cells: Iterable[Child]) -> Element:
        return tag("tr", *(tag(kind, cell, class_=style) for cell, style in zip(cells, styles, strict=True)))

    header = line("th", (column.replace("_", " ").replace("mm3", "mm³") for column in data.columns))
    rows = (line("td", (c if isinstance(c, Element) else cell_text(c) for c in row)) for row in data.rows)
    return tag("div", tag("table", tag("thead", header), tag("tbody", *rows)), class_="scroll")


_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 560, 15, 255
_LEGEND_LINES = 14


def _ticks(values: list[float], whole: bool) -> list[float]:
    """Choose round numbers that span the values."""
    low, high = min(values), max(values)
    rough = (high - low or abs(high) or 1) / 5
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    if whole:
        step = max(step, 1)
    first = math.floor(low / step)
    return [step * k for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


def chart(plot: Plot) -> Element | None:
    """Draw a plot as SVG. Slicer ships no plotting library that a worker could use."""
    if not (points := [point for line in plot.series.values() for point in line]):
        return None
    xs, ys = (_ticks(list(values), all(v == int(v) for v in values)) for values in zip(*points, strict=True))

    def place(x: float, y: float) -> tuple[float, float]:
        across, up = (x - xs[0]) / (xs[-1] - xs[0]), (y - ys[0]) / (ys[-1] - ys[0])
        return round(_LEFT + across * (_RIGHT - _LEFT), 1), round(_BOTTOM - up * (_BOTTOM - _TOP), 1)

    parts = [
        tag("text", plot.x_label, x=(_LEFT + _RIGHT) / 2, y=_BOTTOM + 40, text_anchor="middle"),
        tag("text", plot.y_label, transform=f"translate(14 {(_TOP + _BOTTOM) / 2}) rotate(-90)", text_anchor="middle"),
        *(tag("text", f"{x:.6g}", x=place(x, ys[0])[0], y=_BOTTOM + 20, text_anchor="middle") for x in xs),
    ]
    for y in ys:
        height = place(xs[0], y)[1]
        parts.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=height, y2=height, stroke="#dde1e8"))
        parts.append(tag("text", f"{y:.6g}", x=_LEFT - 8, y=height + 4, text_anchor="end"))
    for number, (name, line) in enumerate(plot.series.items()):
        color = f"rgb({' '.join(str(round(210 * c)) for c in default_structure(number).color)})"
        placed = [place(*point) for point in line]
        group = tag("g", tag("title", name))
        if name not in plot.dots:
            corners = " ".join(f"{x},{y}" for x, y in placed)
            group.append(tag("polyline", points=corners, fill="none", stroke=color, stroke_width=2))
        if name in plot.dots or not plot.dots:
            group.extend([tag("circle", cx=x, cy=y, r=3, fill=color) for x, y in placed])
        parts.append(group)
        if 1 < len(plot.series) <= _LEGEND_LINES:
            parts.append(tag("text", name, x=_RIGHT + 16, y=_TOP + 10 + 18 * number, fill=color))
    return tag("svg", *parts, viewBox="0 0 820 305", role="img", aria_label=plot.title, font_size=13)

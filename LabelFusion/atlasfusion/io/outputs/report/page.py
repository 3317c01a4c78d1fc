"""The report's page, from a run record and the scans' pictures."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from xml.etree.ElementTree import Element, tostring

from ....data.case import CaseRecord
from ....data.run import Run
from ....data.structure import Structure
from ....data.table import Table
from ..summary import count_of_verdicts, structures_table, verdicts_table, worst_first
from .chart import chart
from .markup import bullets, table, tag

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 900px; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: 0 } h2 { margin-top: 1.8em; border-bottom: 1px solid #d5dae3; overflow-wrap: anywhere }
table { border-collapse: collapse } th, td { padding: .2em .8em; text-align: left; border-bottom: 1px solid #e6e9ef }
th { position: sticky; top: 0; background: #f1f3f7 } .number { text-align: right; font-variant-numeric: tabular-nums }
.scroll { max-height: 32em; overflow: auto; margin: .7em 0 } img, svg { max-width: 100% } figure { margin: 1em 0 }
.warnings { background: #fff3dc; border-left: 4px solid #e08a00; padding: .5em 1em .5em 2em; overflow-wrap: anywhere }
.note, figcaption { color: #586174; font-size: 90% } summary { cursor: pointer }
.verdict { padding: .05em .5em; border-radius: .3em; font-weight: 600; white-space: nowrap }
.good { background: #d9f2dd } .check { background: #ffe3a3 } .failed { background: #b3261e; color: white }
.swatch { display: inline-block; width: .8em; height: .8em; margin-right: .5em; border: 1px solid #8886 }
@media print { .scroll { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTION = (
    "Top: outlines. Bottom: doubtful voxels in orange. Volumes are shown axial, coronal and sagittal, "
    "with the patient's left on the right. Unless the verdict is good, the views go through the doubts of the "
    "weakest structure."
)


def render_report(run: Run, pictures: Mapping[str, bytes]) -> str:
    cases = worst_first(run.cases)
    title = f"AtlasFusion {run.command}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    problems = [f"{name} has no result. {reason}" for name, reason in run.failures.items()]
    body = tag(
        "body",
        tag("h1", title),
        tag("p", f"{run.date}. Research software, not a medical device: check every result.", class_="note"),
        _overview(cases) if len(cases) > 1 else None,
        bullets(problems + run.warnings, class_="warnings"),
        *(tag("section", tag("h2", plot.title), chart(plot)) for plot in run.plots.values()),
        *(tag("section", tag("h2", found.title), table(found)) for found in run.tables.values()),
        *(_case(number, case, run.structures, pictures.get(case.name)) for number, case in enumerate(cases)),
        _settings(run),
    )
    return "<!DOCTYPE html>\n" + tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")


def _overview(cases: list[CaseRecord]) -> Element:
    """`cases` are in the order of their sections."""
    data = verdicts_table(cases)
    for number, (row, case) in enumerate(zip(data.rows, cases, strict=True)):
        row[:2] = tag("a", case.name, href=f"#case-{number}"), _badge(case)
    return tag("section", tag("h2", data.title), tag("p", f"{count_of_verdicts(cases)}."), table(data), id="overview")


def _badge(case: CaseRecord) -> Element | None:
    return tag("span", case.verdict, class_=f"verdict {case.verdict}") if case.verdict else None


def _case(number: int, case: CaseRecord, structures: Mapping[int, Structure], picture: bytes | None) -> Element:
    atlases = case.atlas_table()
    used = f"{atlases.column('use').count('used')} of {len(atlases.rows)} atlases used"
    return tag(
        "section",
        tag("h2", case.name),
        tag("p", _badge(case), f" {case.reason}"),
        bullets((warning for warning in case.warnings if warning != case.reason), class_="warnings"),
        _figure(case.name, picture) if picture else None,
        _structures(case, structures),
        bullets(case.notes, class_="note"),
        tag("p", f"Tied voxels, settled by shape: {case.ties}", class_="note") if case.ties else None,
        tag("details", tag("summary", used), table(atlases)) if atlases.rows else None,
        id=f"case-{number}",
        class_="case",
    )


def _figure(name: str, picture: bytes) -> Element:
    source = "data:image/png;base64," + base64.b64encode(picture).decode()
    return tag("figure", tag("img", src=source, alt=f"The result for {name}"), tag("figcaption", _CAPTION))


def _structures(case: CaseRecord, structures: Mapping[int, Structure]) -> Element:
    data = structures_table(case, structures)
    data.columns.insert(3, "confidence")
    for row, value in zip(data.rows, case.volumes, strict=True):
        color = " ".join(str(round(255 * channel)) for channel in structures[value].color)
        row[1] = tag("span", tag("span", class_="swatch", style=f"background: rgb({color})"), structures[value].name)
        row.insert(3, case.label_confidence[value])
    return table(data)


def _settings(run: Run) -> Element:
    rows = [[name.replace("_", " "), str(value)] for name, value in run.options.items()]
    return tag(
        "section",
        tag("h2", "Settings"),
        bullets(run.notes),
        table(Table("", ["option", "value"], rows)),
        tag("p", ", ".join(f"{name} {version}" for name, version in run.versions.items()), class_="note"),
        tag("h2", "What to cite"),
        bullets(run.citations),
    )

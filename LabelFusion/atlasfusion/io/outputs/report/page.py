"""The report's page, from a run record and the scans' pictures."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from xml.etree.ElementTree import Element, tostring

from ....data.case import CaseRecord
from ....data.run import Run
from ....data.structure import Structure
from ....data.table import Table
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
.swatch { display: inline-block; width: .8em; height: .8em; margin-right: .5em; border: 1px solid #8886 }
@media print { .scroll { max-height: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTION = (
    "Top: outlines. Bottom: doubtful voxels in orange. Volumes are shown axial, coronal and sagittal, "
    "with the patient's left on the right."
)


def render_report(run: Run, pictures: Mapping[str, bytes]) -> str:
    cases = sorted(run.cases, key=lambda case: (not case.warnings, case.confidence))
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
        bullets(problems + run.warnings, class_="warnings"),
        _overview(cases) if len(cases) > 1 else None,
        *(tag("section", tag("h2", plot.title), chart(plot)) for plot in run.plots.values()),
        *(tag("section", tag("h2", found.title), table(found)) for found in run.tables.values()),
        *(_case(number, case, run.structures, pictures.get(case.name)) for number, case in enumerate(cases)),
        _settings(run),
    )
    return "<!DOCTYPE html>\n" + tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")


def _overview(cases: list[CaseRecord]) -> Element:
    rows = [
        [
            tag("a", case.name, href=f"#case-{n}"),
            case.confidence,
            case.total_volume,
            " ".join(case.warnings),
        ]
        for n, case in enumerate(cases)
    ]
    data = Table("", ["scan", "confidence", "total_volume_mm3", "to_check"], rows)
    return tag("section", tag("h2", "Scans, the doubtful ones first"), table(data), id="overview")


def _case(number: int, case: CaseRecord, structures: Mapping[int, Structure], picture: bytes | None) -> Element:
    def named(value: int) -> Element:
        color = " ".join(str(round(255 * channel)) for channel in structures[value].color)
        return tag("span", tag("span", class_="swatch", style=f"background: rgb({color})"), structures[value].name)

    rows = [[value, named(value), volume, case.label_confidence[value]] for value, volume in case.volumes.items()]
    atlases = case.atlas_table()
    used = f"{atlases.column('use').count('used')} of {len(atlases.rows)} atlases used"
    source = "data:image/png;base64," + base64.b64encode(picture or b"").decode()
    return tag(
        "section",
        tag("h2", case.name),
        bullets(case.warnings, class_="warnings"),
        tag("figure", tag("img", src=source, alt=f"The result for {case.name}"), tag("figcaption", _CAPTION))
        if picture
        else None,
        table(Table("", ["label", "structure", "volume_mm3", "confidence"], rows)),
        tag("p", f"Tied voxels, settled by shape: {case.ties}", class_="note") if case.ties else None,
        tag("details", tag("summary", used), table(atlases)) if atlases.rows else None,
        id=f"case-{number}",
        class_="case",
    )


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

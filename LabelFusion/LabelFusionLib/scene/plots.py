"""Plots as MRML nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from atlasfusion.data.structure import default_structure
from atlasfusion.data.table import Plot, Table

from .module_logic import nodes_of
from .result import SceneResult
from .tables import fill_table
from .task import Node

_MOST_SERIES = 14
_MARGIN, _LEGEND_LINE = 0.05, 0.07
"""As shares of the range of the data."""


def show_charts(result: SceneResult, plots: Sequence[Plot], colors: Mapping[str, Sequence[float]]) -> None:
    """A chart for each plot, in place of any earlier ones. `colors` are by a series' name.

    Their many nodes go into one folder of the Data module.
    """
    scene, made = result.node.GetScene(), list[Node]()
    old = result.all_linked("chart")
    charts = [_chart(scene, plot, colors, made) for plot in plots]
    for view in nodes_of(scene, "vtkMRMLPlotViewNode"):
        for before, now in zip(old, charts, strict=False):
            if view.GetPlotChartNodeID() == before.GetID():
                view.SetPlotChartNodeID(now.GetID())
    for chart in old:
        series = [chart.GetNthPlotSeriesNode(n) for n in range(chart.GetNumberOfPlotSeriesNodes())]
        for node in filter(None, [*{own.GetTableNode() for own in series if own}, *series, chart]):
            scene.RemoveNode(node)
    result.link_all("chart", charts)
    if made:
        hierarchy, name = scene.GetSubjectHierarchyNode(), f"{result.node.GetName()} plots"
        top = hierarchy.GetSceneItemID()
        folder = hierarchy.GetItemChildWithName(top, name) or hierarchy.CreateFolderItem(top, name)
        for node in made:
            hierarchy.CreateItem(folder, node)
        hierarchy.SetItemExpanded(folder, False)


def _chart(scene: Any, plot: Plot, colors: Mapping[str, Sequence[float]], made: list[Node]) -> Node:
    shown = list(plot.series.items())[:_MOST_SERIES]
    title = plot.title + f" ({len(shown)} of {len(plot.series)})" * (len(shown) < len(plot.series))
    chart = scene.AddNewNodeByClass("vtkMRMLPlotChartNode", scene.GenerateUniqueName(plot.title))
    chart.SetTitle(title)
    chart.SetXAxisTitle(plot.x_label)
    chart.SetYAxisTitle(plot.y_label)
    chart.SetLegendVisibility(len(shown) > 1)
    for setting in (chart.SetTitleFontSize, chart.SetAxisTitleFontSize, chart.SetLegendFontSize):
        setting(12)
    _set_ranges(chart, [point for _, points in shown for point in points], len(shown) * chart.GetLegendVisibility())
    tables = {}
    for length in {len(points) for _, points in shown}:  # series of one length share a table
        columns = {
            f"{name} {axis}": [float(point[k]) for point in points]
            for name, points in shown
            for k, axis in enumerate("xy")
            if len(points) == length
        }
        node = scene.AddNewNodeByClass("vtkMRMLTableNode", scene.GenerateUniqueName(f"{plot.title} points"))
        tables[length] = fill_table(node, Table.of(plot.title, list(columns), zip(*columns.values(), strict=True)))
    for number, (name, points) in enumerate(shown):
        series = scene.AddNewNodeByClass("vtkMRMLPlotSeriesNode", name)
        series.SetPlotType(series.PlotTypeScatter)
        series.SetAndObserveTableNodeID(tables[len(points)].GetID())
        series.SetXColumnName(f"{name} x")
        series.SetYColumnName(f"{name} y")
        series.SetColor(*(0.8 * channel for channel in colors.get(name, default_structure(number).color)))
        if name in plot.dots:
            series.SetLineStyle(series.LineStyleNone)
        elif plot.dots:
            series.SetMarkerStyle(series.MarkerStyleNone)
        else:
            series.SetLineWidth(2)
        chart.AddAndObservePlotSeriesNodeID(series.GetID())
    made += [chart, *tables.values()]
    return chart


def _set_ranges(chart: Node, points: Sequence[Sequence[float]], legend_lines: int) -> None:
    """Slicer's own ranges cut the outermost markers in half, and let the legend cover the top right of the data."""
    for k, (axis, headroom) in enumerate((("X", 0), ("Y", legend_lines * _LEGEND_LINE))):
        values = [point[k] for point in points if math.isfinite(point[k])]
        if span := max(values, default=0) - min(values, default=0):
            getattr(chart, f"Set{axis}AxisRangeAuto")(False)
            getattr(chart, f"Set{axis}AxisRange")(
                min(values) - _MARGIN * span, max(values) + (_MARGIN + headroom) * span
            )

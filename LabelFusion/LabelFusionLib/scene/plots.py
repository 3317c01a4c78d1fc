"""Plots as MRML nodes."""

from __future__ import annotations

from atlasfusion.findings import Plot, Table
from atlasfusion.structures import default_structure

from .result import SceneResult
from .tables import fill_table

_MOST_SERIES = 14


def fill_chart(result: SceneResult, plot: Plot) -> None:
    scene, chart = result.node.GetScene(), result.companion("chart", "vtkMRMLPlotChartNode", plot.title)
    chart.SetTitle(plot.title)
    chart.SetXAxisTitle(plot.x_label)
    chart.SetYAxisTitle(plot.y_label)
    chart.SetLegendVisibility(len(plot.series) > 1)
    for setting in (chart.SetTitleFontSize, chart.SetAxisTitleFontSize, chart.SetLegendFontSize):
        setting(12)
    for number, (name, points) in enumerate(list(plot.series.items())[:_MOST_SERIES]):
        table = scene.AddNewNodeByClass("vtkMRMLTableNode", scene.GenerateUniqueName(f"{plot.title} {name}"))
        fill_table(table, Table.of(name, ["x", "y"], [[float(x), float(y)] for x, y in points]))
        series = scene.AddNewNodeByClass("vtkMRMLPlotSeriesNode", name)
        series.SetPlotType(series.PlotTypeScatter)
        series.SetAndObserveTableNodeID(table.GetID())
        series.SetXColumnName("x")
        series.SetYColumnName("y")
        series.SetColor(*(0.8 * channel for channel in default_structure(number).color))
        chart.AddAndObservePlotSeriesNodeID(series.GetID())

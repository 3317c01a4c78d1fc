"""Tables as MRML nodes, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence

import vtk

from atlasfusion.data.table import Table

from .task import Node


def fill_table(node: Node, table: Table) -> Node:
    state = node.StartModify()
    node.RemoveAllColumns()
    for name in table.columns:
        cells = table.column(name)
        if any(isinstance(cell, str) for cell in cells):
            column, cells = vtk.vtkStringArray(), ["" if cell is None else str(cell) for cell in cells]
        elif all(isinstance(cell, int) for cell in cells):
            column = vtk.vtkIntArray()
        else:
            column, cells = vtk.vtkDoubleArray(), [math.nan if cell is None else cell for cell in cells]
        column.SetName(name)
        for cell in cells:
            column.InsertNextValue(cell)
        node.GetTable().AddColumn(column)
    node.SetDescription(table.title)
    node.SetUseColumnTitleAsColumnHeader(True)
    node.Modified()
    node.EndModify(state)
    return node


def table_of(node: Node) -> Table:
    data = node.GetTable()
    columns = [data.GetColumn(k) for k in range(data.GetNumberOfColumns())]
    rows = ([column.GetValue(row) for column in columns] for row in range(data.GetNumberOfRows()))
    return Table.of(node.GetDescription() or "", [column.GetName() for column in columns], rows)


def rearranged(table: Table, first: Sequence[str]) -> Table:
    """For a narrow panel: these columns first, where it has them, and none that is empty."""
    names = [name for name in table.columns if any(cell not in (None, "") for cell in table.column(name))]
    names.sort(key=lambda name: first.index(name) if name in first else len(first))
    return Table.of(table.title, names, zip(*map(table.column, names), strict=True))

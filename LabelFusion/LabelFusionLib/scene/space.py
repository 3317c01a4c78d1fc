"""Between MRML's geometry (RAS, with parent transforms) and the core's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import slicer
import vtk

from atlasfusion.geometry.grid import Array, Grid

from .nodes import Node

_REVERSE = np.eye(4)[[2, 1, 0, 3]]
_SPL_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0]) @ _REVERSE


def grid_of(ijk_to_ras: Array, shape: tuple[int, ...]) -> Grid:
    return Grid(shape, _SPL_TO_RAS.T @ ijk_to_ras @ _REVERSE)


def ijk_to_ras(grid: Grid) -> Array:
    return _SPL_TO_RAS @ grid.affine @ _REVERSE


def motion_in_ras(matrix: Array) -> Array:
    """Turn a matrix that moves the core's physical points into one for RAS."""
    return _SPL_TO_RAS @ matrix @ _SPL_TO_RAS.T


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates in which a node is handed to the core.

    They are world coordinates if the node's parent transform is linear, and else the node's own. Either
    way a result goes back under the same parent, and so overlays the node exactly.
    """

    parent: Node
    from_node: Array
    warped: bool = False

    @classmethod
    def of(cls, node: Node) -> Space:
        parent, matrix = node.GetParentTransformNode(), vtk.vtkMatrix4x4()
        if parent and parent.IsTransformToWorldLinear():
            parent.GetMatrixTransformToWorld(matrix)
        return cls(
            parent, slicer.util.arrayFromVTKMatrix(matrix), bool(parent) and not parent.IsTransformToWorldLinear()
        )

    @classmethod
    def world(cls) -> Space:
        return cls(None, np.eye(4))

    def transform_from(self, parent: Node) -> Any:
        """Give the transform from under another parent (None for the world) into this space."""
        between, transform = vtk.vtkGeneralTransform(), vtk.vtkGeneralTransform()
        slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(parent, self.parent, between)
        transform.PostMultiply()
        transform.Concatenate(between)
        transform.Concatenate(slicer.util.vtkMatrixFromArray(self.from_node))
        return transform

    def to_node(self, grid: Grid) -> Array:
        """Give a result's IJK-to-RAS matrix under the parent."""
        return np.linalg.inv(self.from_node) @ ijk_to_ras(grid)

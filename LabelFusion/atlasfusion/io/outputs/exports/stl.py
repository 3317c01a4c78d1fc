"""A structure's surface, as a binary STL file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ....geometry.grid import Array, Volume, transform_points
from ...paths import written_whole

# STL has no coordinate system. Slicer looks for these words in the header.
_HEADER = b"AtlasFusion, millimetres. SPACE=LPS".ljust(80)
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
# At exactly one half, voxels that share only an edge are a tie, which two cubes may settle differently: a gap.
_LEVEL = 0.499


def write_stl(path: Path, mask: Volume) -> None:
    """The mask must have background all round, so that the surface closes."""
    corners = _triangles(mask)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), _FACET)
    facets["corners"] = corners
    facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    with written_whole(path) as draft:
        draft.write_bytes(_HEADER + len(facets).to_bytes(4, "little") + facets.tobytes())


def _triangles(mask: Volume) -> Array:
    """(triangles, 3 corners, L P S) in millimetres, anticlockwise as seen from outside.

    By marching cubes (Lewiner et al., Journal of Graphics Tools 8(2), 2003), without smoothing: the surface runs
    halfway between the centres of the structure's voxels and those of their neighbours.
    """
    from skimage.measure import marching_cubes

    vertices, faces, _, _ = marching_cubes(mask.array, _LEVEL)
    points = transform_points(mask.grid.affine, vertices.T.astype(np.float64))[::-1].T
    # These faces are anticlockwise in (x, y, z) indices. A grid with a mirrored axis turns them over.
    mirrored = np.linalg.det(mask.grid.affine[:3, :3]) < 0
    return points[faces[:, ::-1] if mirrored else faces]

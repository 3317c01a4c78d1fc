"""The phantom, as sample data in the scene."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import SimpleITK as sitk

from atlasfusion.io.formats.images import write_image
from atlasfusion.io.formats.label_names import write_color_table
from atlasfusion.phantom import RATERS, STRUCTURES, phantom, simulated_rater, simulated_tracing

from .load import fill_segmentation, fill_volume
from .module_logic import sample_folder
from .nodes import Node, add_node
from .space import Space

SPACING = 2.0
"""Of the phantoms' voxels, in millimetres."""
ATLAS_SEEDS = {f"phantom_{seed:02}": seed for seed in range(1, 6)}
"""By the name of each atlas in the sample libraries."""
_SEED = 6


def sample_library() -> Path:
    """Write the phantoms as a library, in NRRD, for which no package is needed."""
    library = sample_folder() / "phantoms"
    for name, seed in ATLAS_SEEDS.items():
        for kind, image in zip(("images", "labels"), phantom(seed, SPACING), strict=True):
            write_image(library / kind / f"{name}.nrrd", image)
    write_color_table(library / "labels.ctbl", STRUCTURES)
    return library


def sample_rater_library() -> Path:
    """Write the same phantoms as three simulated raters have traced them."""
    library = sample_folder() / "simulated raters"
    for name, seed in ATLAS_SEEDS.items():
        scan, labels = phantom(seed, SPACING)
        write_image(library / "images" / f"{name}.nrrd", scan)
        for number, rater in enumerate(RATERS):
            tracing = simulated_rater(labels, rater, len(RATERS) * seed + number)
            write_image(library / "labels" / f"{rater} (simulated)" / f"{name}.nrrd", tracing)
    write_color_table(library / "labels.ctbl", STRUCTURES)
    return library


def sample_truth(seed: int = _SEED, **visit: Any) -> sitk.Image:
    return phantom(seed, SPACING, **visit)[1]


def sample_scan(scene: Any, seed: int = _SEED, name: str = "Phantom", **visit: Any) -> Node:
    node = add_node(scene, "vtkMRMLScalarVolumeNode", name)
    return fill_volume(node, phantom(seed, SPACING, **visit)[0], Space.world())


def sample_tracings(scene: Any) -> list[Node]:
    nodes = []
    for number in (1, 2, 3):
        nodes.append(add_node(scene, "vtkMRMLSegmentationNode", f"Simulated tracing {number}"))
        fill_segmentation(nodes[-1], simulated_tracing(sample_truth(), number), STRUCTURES, Space.world())
        nodes[-1].GetDisplayNode().SetVisibility2DFill(False)
    return nodes

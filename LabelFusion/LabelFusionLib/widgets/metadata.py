"""What every module says about itself."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import qt


def describe_module(module: Any, title: str, summary: str, needs: Sequence[str] = ()) -> None:
    parent = module.parent
    parent.title, parent.categories = title, ["Segmentation"]
    parent.dependencies, parent.contributors = (
        ["Segmentations", "Tables", "Plots", *needs],
        ["The AtlasFusion developers"],
    )
    parent.helpText = f"{summary} To try it, press <b>Load sample data</b> and then <b>Apply</b>."
    parent.helpText += " The button <b>Help</b> at the top opens this module's page of the manual."
    parent.acknowledgementText = "Research software, not a medical device. Each result's report says what to cite."
    # In a checkout the icons are at the top; once installed they are where the base class has found them.
    icon = Path(parent.path).parents[1] / "Resources" / "Icons" / f"{module.moduleName}.png"
    if icon.exists():
        parent.icon = qt.QIcon(str(icon))

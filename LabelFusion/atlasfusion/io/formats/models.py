"""Learned models: NumPy archives of plain arrays and one JSON record. Loading one runs no code."""

from __future__ import annotations

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...data.model import SPLITS, Classifier, Forest, Model, feature_count
from ...errors import bad_input
from ...geometry.grid import Array
from ..paths import require_file, written_whole

MODEL_FORMAT_VERSION = 1
_MOST_BYTES = 2_000_000_000
_ARRAYS = {"features": ("i", SPLITS), "thresholds": ("f", SPLITS), "leaves": ("f", SPLITS + 1)}
_FACTS = {"tracers": list, "structures": dict, "settings": dict, "channels": int, "spacing": list}
_UNREADABLE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    MemoryError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def save_model(path: Path, model: Model) -> None:
    record = {
        "format_version": MODEL_FORMAT_VERSION,
        "tracers": model.rater_trials,
        "structures": model.structures,
        "settings": model.settings,
        "channels": model.channels,
        "spacing": model.spacing,
        "forests": [[*classifier, len(forest.leaves)] for classifier, forest in model.forests.items()],
    }
    arrays: dict[str, Any] = {
        name: np.concatenate([np.zeros((0, width), kind), *(getattr(f, name) for f in model.forests.values())])
        for name, (kind, width) in _ARRAYS.items()
    }
    with written_whole(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, record=json.dumps(record), **arrays)


def load_model(path: Path) -> Model:
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES or archive.testzip():
                raise ValueError
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            record = json.loads(stored["record"].item())
            if record["format_version"] <= MODEL_FORMAT_VERSION:
                return _checked(record, {name: stored[name] for name in _ARRAYS})
    except _UNREADABLE:
        raise bad_input(
            path, "it is damaged, or is not an AtlasFusion model", "Copy it again, or train again"
        ) from None
    raise bad_input(path, "a newer AtlasFusion wrote it", "Update AtlasFusion")


def _checked(record: dict[str, Any], arrays: dict[str, Array]) -> Model:
    """Raises ValueError unless every tree can be walked without leaving its arrays."""
    if not all(isinstance(record[name], kind) for name, kind in _FACTS.items()) or len(record["spacing"]) != 3:
        raise ValueError
    trees = sum(count for *_, count in record["forests"])
    for name, (kind, width) in _ARRAYS.items():
        values = arrays[name]
        if values.dtype.kind != kind or values.shape != (trees, width) or not np.isfinite(values).all():
            raise ValueError

    forests = {}
    start = 0
    for rater_trial, looks_at, label, count in record["forests"]:
        forest = Forest(**{name: values[start : start + count] for name, values in arrays.items()})
        features = feature_count(record["channels"] if looks_at == "image" else 0)
        if not 0 <= forest.features.min() <= forest.features.max() < features:
            raise ValueError
        forests[Classifier(rater_trial, looks_at, label)] = forest
        start += count
    return Model(
        forests, record["tracers"], record["structures"], record["settings"], record["channels"], record["spacing"]
    )

"""Finding the one volume among the slices of a series.

An acquisition's number does not tell: CT changes it with each slab or rotation, and MR with each of the packages whose
slices alternate. So it counts where the slices lie, and whether they fit together.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....errors import bad_input
from ....geometry.grid import Array
from ....geometry.stack import usual_gap
from .slices import Slice, frame_element, stated_gap

_SAME_PLACE_MM = 1e-3
_FEWEST_SLICES = 4
_MOST_PICTURES = 3
_COMPARED_PAIRS = 12
_CLEAR_FIT = 0.85
"""The `_misfit` of the even and odd slices of a real scan is 0.55 to 0.8, and that of noise is 1."""
_NO_FIT = 1.05
_SPLIT = "Split it with Slicer's DICOM module or dcm2niix, and give the volume that suits the atlases"
_POOR_FIT = "The DICOM slices alternate between acquisitions that fit together poorly, as after a movement."
_NOT_ANATOMY = {"P", "PHASE", "PHASE MAP", "R", "REAL", "I", "IMAGINARY", "LOCALIZER", "PROJECTION IMAGE"}

# Each attribute with the functional group in which an enhanced file keeps it.
_Attributes = Sequence[tuple[str, str]]
_CONTENT = "FrameContentSequence"
_IMAGE_TYPE = [("MRImageFrameTypeSequence", "FrameType"), ("CTImageFrameTypeSequence", "FrameType"), ("", "ImageType")]
_CONTRASTS: dict[str, _Attributes] = {
    "echoes": [("MREchoSequence", "EffectiveEchoTime"), ("", "EchoTime"), ("", "EchoNumbers")],
    "b-values": [("MRDiffusionSequence", "DiffusionBValue")],
    "reconstructions": [("CTReconstructionSequence", "ConvolutionKernel")],
}
_STATES: dict[str, _Attributes] = {
    **_CONTRASTS,
    "kinds of image": _IMAGE_TYPE,
    "cardiac or respiratory phases": [
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
        ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
        ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
        ("", "TriggerTime"),
    ],
    "time points": [(_CONTENT, "TemporalPositionIndex"), ("", "TemporalPositionIdentifier")],
}
_NUMBER = [(_CONTENT, "FrameAcquisitionNumber"), ("", "AcquisitionNumber"), *_STATES["time points"]]
_TIME = [(_CONTENT, "FrameAcquisitionDateTime"), ("", "AcquisitionDate"), ("", "AcquisitionTime")]
_INSTANCE = [("", "InstanceNumber")]

_Run = dict[Slice, float]
"""Slices with their heights along the normal, in millimetres."""


@dataclass
class Acquisition:
    """The slices to use, and what the user should know of the others."""

    slices: list[Slice]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def one_acquisition(slices: list[Slice], source: object, pixels: Callable[[Slice], Array]) -> Acquisition:
    """Choose the slices of one volume. Refuse several volumes that only the user can choose between.

    Call it within `parsing`. Slices that make no volume for another reason are given back, for the caller to refuse.
    """
    chosen = Acquisition(_anatomy(slices))
    if count := len(slices) - len(chosen.slices):
        chosen.notes.append(f"{count} localizer, projection or non-magnitude image(s) of the series were left out.")
    if not all(one.placed and one.matches(chosen.slices[0]) for one in chosen.slices):
        return chosen
    normal = chosen.slices[0].grid().affine[2::-1, 0]
    heights = {one: float(normal @ one.position) for one in chosen.slices}
    _require_one_state(heights, source)
    for attributes in (_NUMBER, _TIME, _INSTANCE):
        parts: dict[Any, _Run] = {}
        for one in chosen.slices:
            key = _stated(one, attributes), (one.frame or 0) if attributes is _INSTANCE else 0
            parts.setdefault(key, {})[one] = heights[one]
        runs = _runs([parts[key] for key in sorted(parts)])
        _choose(chosen, runs, pixels, are_marked=attributes is _NUMBER or len(runs) == len(parts))
    return chosen


def _stated(one: Slice, attributes: _Attributes) -> tuple[tuple[float, str], ...]:
    """Give the attributes' values in a form that sorts, whether they are numbers or text."""
    found = [value for group, keyword in attributes for value in frame_element(one.dataset, one.frame, group, keyword)]
    return tuple((value, "") if isinstance(value, int | float) else (0, str(value)) for value in found)


def _anatomy(slices: list[Slice]) -> list[Slice]:
    """Leave out what is not the magnitude, and the few pictures that show where a long stack was planned."""
    shown = [one for one in slices if _NOT_ANATOMY.isdisjoint(word for _, word in _stated(one, _IMAGE_TYPE))]
    slices = shown if len(shown) > 1 else slices
    for middle in slices[len(slices) // 2 :][: _MOST_PICTURES + 1]:
        parallel = [one for one in slices if np.allclose(one.orientation, middle.orientation, atol=0.1)]
        if len(slices) - len(parallel) <= min(_MOST_PICTURES, len(parallel) // 5):
            return parallel
    return slices


def _require_one_state(heights: _Run, source: object) -> None:
    """Refuse echoes, phases and repeats. Each would give other volumes, and nothing says which is meant."""
    ordered = sorted(heights, key=heights.__getitem__)
    is_new = np.diff([heights[one] for one in ordered], prepend=-np.inf) > _SAME_PLACE_MM
    places = [ordered[start:end] for start, end in itertools.pairwise([*np.flatnonzero(is_new), len(ordered)])]
    shared = [place for place in places if len(place) > 1]
    for name, attributes in _STATES.items():
        compared = ordered if name in _CONTRASTS or len(shared) > len(places) / 4 else []
        # To two digits, since scanners adapt an echo time slightly from slice to slice.
        states = {one: tuple((f"{number:.2g}", word) for number, word in _stated(one, attributes)) for one in compared}
        stacks: dict[Any, _Run] = {}
        for one, state in states.items():
            stacks.setdefault(state, {})[one] = heights[one]
        # Slabs that only meet may differ, as where a protocol changes along the body.
        if len(stacks) > 1 and len(_runs(list(stacks.values()))) > 1:
            raise bad_input(source, f"the series holds several {name} of one region", _SPLIT)
    if len(shared) > 0.9 * len(places):
        cause = f"{max(map(len, shared))} slices lie in one place throughout, as of several acquisitions or time points"
        raise bad_input(source, cause, _SPLIT)


def _side(part: _Run, run: _Run) -> int:
    """1 if a part carries a run on upward, and -1 if downward; 0 if over a quarter of it lies within the run."""
    low, high = min(run.values()) - _SAME_PLACE_MM, max(run.values()) + _SAME_PLACE_MM
    above, below = sum(height > high for height in part.values()), sum(height < low for height in part.values())
    if (above and below) or above + below < 0.75 * len(part):
        return 0
    return 1 if above else -1


def _extend(run: _Run, part: _Run) -> None:
    """Where slabs overlap, the slices that the run has already count."""
    low, high = min(run.values()) - _SAME_PLACE_MM, max(run.values()) + _SAME_PLACE_MM
    run.update({one: height for one, height in part.items() if not low <= height <= high})


def _runs(parts: list[_Run]) -> list[_Run]:
    """Chain parts, in the order of their acquisition, for as long as they move on in one direction."""
    runs, direction = [dict(parts[0])], 0
    for part in parts[1:]:
        side = _side(part, runs[-1])
        if side and side != -direction:
            _extend(runs[-1], part)
            direction = side
        else:
            runs.append(dict(part))
            direction = 0
    return runs


def _choose(chosen: Acquisition, runs: list[_Run], pixels: Callable[[Slice], Array], are_marked: bool) -> None:
    """Keep the longest run, or the first of equals, and those others that are part of the same volume.

    `are_marked` says that the headers call the runs different acquisitions; otherwise only the slices' order does.
    """
    if len(chosen.slices) < _FEWEST_SLICES * len(runs):  # an order that means nothing
        return
    main, *others = sorted(runs, key=lambda run: -len(run))
    rivals = []
    for run in others:
        if _side(run, main):
            _extend(main, run)
        else:
            rivals.append(run)
    if rivals:
        stated = (stated_gap(chosen.slices[0].dataset, name) for name in ("SpacingBetweenSlices", "SliceThickness"))
        thickness = min(map(abs, filter(None, stated)), default=math.inf)
        leaves_gaps = len(main) > 1 and thickness < 0.9 * usual_gap(np.diff(sorted(main.values())))
        misfit = _misfit(main, rivals, pixels)
        most = _NO_FIT if leaves_gaps or not are_marked else _CLEAR_FIT if thickness == math.inf else -1
        if misfit > most:
            chosen.warnings.append(
                f"The DICOM series holds {len(rivals) + 1} acquisitions of one region that do not make one volume. "
                f"The first of the longest was used, with {len(main)} of the {len(chosen.slices)} slices."
            )
            chosen.slices = [one for one in chosen.slices if one in main]
            return
        if are_marked and misfit > _CLEAR_FIT and _POOR_FIT not in chosen.warnings:
            chosen.warnings.append(_POOR_FIT)
    kept = set(main).union(*rivals)
    if count := len(chosen.slices) - len(kept):
        chosen.notes.append(f"{count} DICOM slice(s) were left out where slabs overlap.")
    chosen.slices = [one for one in chosen.slices if one in kept]


def _misfit(main: _Run, rivals: list[_Run], pixels: Callable[[Slice], Array]) -> float:
    """Compare how much the main run's slices differ from the others' beside them, and from each other.

    In one volume a slice differs less from its neighbour than from the next of its own package, so the ratio is below
    1. A movement, or another phase of a contrast agent, raises it. It is infinite unless the others lie evenly between.
    """
    heights = {one: height for run in (main, *rivals) for one, height in run.items()}
    ordered = sorted(heights, key=heights.__getitem__)
    own = [k for k, one in enumerate(ordered) if one in main]
    pairs = [(below, above) for below, above in itertools.pairwise(own) if above > below + 1]
    closest = np.diff(sorted(heights.values())).min()
    if not pairs or closest <= max(0.8 * np.diff(sorted(main.values())).min() / (len(rivals) + 1), _SAME_PLACE_MM):
        return math.inf

    def difference(first: int, second: int) -> float:
        return float(np.abs(pixels(ordered[first]).astype(float) - pixels(ordered[second])).mean())

    across = within = 0.0
    for below, above in pairs[:: 1 + len(pairs) // _COMPARED_PAIRS]:
        across += (difference(below, below + 1) + difference(above - 1, above)) / 2
        within += difference(below, above)
    return across / max(within, 1e-9)

"""The application as it has just started."""

import sys

import slicer


def step_our_modules_are_loaded_without_the_numerics():
    assert {"LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater"} <= set(slicer.util.moduleNames())
    effects = slicer.qSlicerSegmentEditorEffectFactory.instance().registeredEffects()
    assert "Complete tracing" in [effect.name for effect in effects]
    assert not [name for name in sys.modules if name.startswith(("atlasfusion.geometry", "SimpleITK", "numba"))]

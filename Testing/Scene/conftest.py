import importlib.util
import os

import numpy as np
import pytest
import SimpleITK as sitk

QUICK = {"registered": True, "kernels": "numpy", "threads": 1}
"""For tiny images, on which starting numba or more processes would take longer than the work."""


class WithoutSlicer(pytest.Module):
    def collect(self):
        pytest.skip("slicer-core has no wheel for this system")


def pytest_pycollect_makemodule(module_path, parent):
    """These tests' own imports need it, so a fixture would skip them too late."""
    return None if importlib.util.find_spec("slicer_core") else WithoutSlicer.from_parent(parent, path=module_path)


def pytest_pyfunc_call():
    """A worker is kept only while the environment stays the same, and starting one takes seconds."""
    os.environ.pop("PYTEST_CURRENT_TEST", None)


@pytest.fixture(scope="session")
def mrml():
    import slicer

    # As in the application, this registers the segmentations' conversion rules.
    slicer.vtkSlicerSegmentationsModuleLogic().SetMRMLScene(slicer.vtkMRMLScene())
    return slicer


@pytest.fixture
def scene(mrml):
    return mrml.vtkMRMLScene()


@pytest.fixture
def nodes(scene):
    return Nodes(scene)


class Nodes:
    """Makes and reads nodes with Slicer's own code, not ours."""

    def __init__(self, scene):
        import slicer

        self.scene, self.slicer = scene, slicer

    def load(self, path, kind="ScalarVolume"):
        node = self.scene.AddNewNodeByClass(f"vtkMRML{kind}Node", path.name.split(".")[0])
        storage = node.CreateDefaultStorageNode()
        storage.UnRegister(None)
        self.scene.AddNode(storage).SetFileName(str(path))
        assert storage.ReadData(node)
        return node

    def add(self, image, name, folder, kind="ScalarVolume"):
        """A SimpleITK image, by way of a file."""
        sitk.WriteImage(image, path := folder / f"{name}.nrrd")
        return self.load(path, kind)

    def transform(self, matrix, *children):
        node = self.scene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
        node.SetMatrixTransformToParent(self.slicer.util.vtkMatrixFromArray(np.array(matrix, float)))
        for child in children:
            child.SetAndObserveTransformNodeID(node.GetID())
        return node

    def segments_on(self, segmentation, volume):
        """Each segment's mask on a volume's grid, by name, parent transforms included."""
        import vtk
        from vtk.util.numpy_support import vtk_to_numpy

        masks, segments = {}, segmentation.GetSegmentation()
        for name in segments.GetSegmentIDs():
            only, labelmap = vtk.vtkStringArray(), self.scene.AddNewNodeByClass("vtkMRMLLabelMapVolumeNode")
            only.InsertNextValue(name)
            assert self.slicer.vtkSlicerSegmentationsModuleLogic.ExportSegmentsToLabelmapNode(
                segmentation, only, labelmap, volume
            )
            values = vtk_to_numpy(labelmap.GetImageData().GetPointData().GetScalars())
            masks[segments.GetSegment(name).GetName()] = values.reshape(volume.GetImageData().GetDimensions()[::-1]) > 0
            self.scene.RemoveNode(labelmap)
        return masks

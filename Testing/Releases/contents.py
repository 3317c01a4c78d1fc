"""What results and scenes hold, as plain data: a release writes it down, and today's code must find the same."""

import hashlib
import json
import math

import numpy as np
import SimpleITK as sitk

import atlasfusion

DATES = ["2021-03-01", "2023-03-01"]
MODULES = ("LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater")
_LOGICS = []
"""Slicer's logics stop working when Python lets go of them."""


def holds(found, expected, tolerance=0):
    """Whether all that is expected is there, within a relative tolerance. A later release may add keys and columns."""
    if isinstance(expected, dict):
        return all(key in found and holds(found[key], value, tolerance) for key, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(
            holds(*pair, tolerance) for pair in zip(found, expected, strict=True)
        )
    if isinstance(expected, float):
        return math.isclose(found, expected, rel_tol=tolerance)
    return found == expected


def of_voxels(values):
    return hashlib.sha256(np.ascontiguousarray(values, "<f8")).hexdigest()[:16]


def of_image(image):
    if image is None:
        return None
    geometry = [*image.GetOrigin(), *image.GetSpacing(), *image.GetDirection()]
    return [list(image.GetSize()), np.round(geometry, 3).tolist(), of_voxels(sitk.GetArrayFromImage(image))]


def of_table(table):
    return {"title": table.title, "columns": {name: table.column(name) for name in table.columns}}


def of_result(result):
    """Every public member that belongs to one scan."""
    return {
        "volumes": {str(value): volume for value, volume in result.volumes.items()},
        "structures": {str(v): [s.name, list(s.color), s.terminology] for v, s in result.structures.items()},
        "warnings": result.warnings,
        "atlases": of_table(result.atlases),
        "ties": result.ties,
        "labels": of_image(result.labels),
        "confidence": of_image(result.confidence),
        "posteriors": {str(value): of_image(image) for value, image in result.posteriors.items()},
        "weight_maps": {name: of_image(image) for name, image in result.weight_maps.items()},
        "fused_image": of_image(result.fused_image),
        "change": of_image(result.change),
        "disagreement": of_image(result.disagreement),
    }


def of_results(results):
    """Of a Result or of Results, alike."""
    single = isinstance(results, atlasfusion.Result)
    cases = {results.name: results} if single else results
    return {
        "cases": {name: of_result(result) for name, result in cases.items()},
        "notes": results.notes,
        "tables": {name: of_table(table) for name, table in results.tables.items()},
        "images": {} if single else {name: of_image(image) for name, image in results.images.items()},
    }


def new_scene():
    """With the logics that register the application's kinds of node."""
    import slicer

    scene = slicer.vtkMRMLScene()
    for logic in (slicer.vtkSlicerSegmentationsModuleLogic(), slicer.vtkSlicerSequencesLogic()):
        logic.SetMRMLScene(scene)
        _LOGICS.append(logic)
    return scene


def of_scene(scene):
    """Each module's settings, and each result node with those that it links to, as the panels read them."""
    from LabelFusionLib.scene.result import SceneResult
    from LabelFusionLib.scene.settings import Settings

    modules = {}
    for module in MODULES:
        node, settings = scene.GetSingletonNode(module, "vtkMRMLScriptedModuleNode"), Settings(scene, module)
        modules[module] = {
            "values": {key: settings.get(key) for key in node.GetParameterNames() if key != "format_version"},
            "nodes": {role: settings.node(role).GetName() for role in _roles(node)},
        }
    results = {}
    for node in (scene.GetNthNode(n) for n in range(scene.GetNumberOfNodes())):
        result = SceneResult(node)
        if node.GetAttribute("AtlasFusion.Record"):
            links = [role for role in _roles(node) if role.startswith("AtlasFusion.")]
            results[node.GetName()] = {
                "record": {key: value for key, value in result.record.items() if key != "format_version"},
                "links": {role: of_node(node.GetNodeReference(role)) for role in links},
                "tables": [table.GetName() for table in result.tables()],
                "visits": [of_node(visit)["segments"] for visit in result.visits()],
                **of_node(node),
            }
    return json.loads(json.dumps({"modules": modules, "results": results}))


def of_node(node):
    import slicer

    from LabelFusionLib.scene.labels import voxel_counts
    from LabelFusionLib.scene.nodes import segments_of
    from LabelFusionLib.scene.tables import table_of

    held = {"name": node.GetName()}
    if node.IsA("vtkMRMLSegmentationNode"):
        names = [segment.GetName() for segment in segments_of(node)]
        held["segments"] = dict(zip(names, voxel_counts(node), strict=True))
    elif node.IsA("vtkMRMLVolumeNode"):
        held["voxels"] = of_voxels(slicer.util.arrayFromVolume(node))
    elif node.IsA("vtkMRMLTableNode"):
        held["table"] = of_table(table_of(node))
    return held


def _roles(node):
    roles = [node.GetNthNodeReferenceRole(n) for n in range(node.GetNumberOfNodeReferenceRoles())]
    return [role for role in roles if node.GetNodeReference(role)]

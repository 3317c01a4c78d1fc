"""ANTs' side of the benchmarks. It runs in its own environment, and prints its result as JSON.

ANTs gets the care that it needs: intensities on one scale in the hundreds, no black fill outside an
atlas's field of view, and labels shifted by one, since it never returns 0 inside its mask.
"""

import json
import sys
import time

import ants
import numpy as np
from scipy import ndimage

DEFAULTS = {"type_of_transform": "SyNRA"}
LOCAL_CORRELATION = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (40, 20, 5)}


def read_scaled(path):
    image = ants.image_read(str(path))
    low, high = np.percentile(image.numpy(), [0.5, 99.5])
    return (image - low) * (500 / (high - low))


def radii(image, radius):
    """A radius in voxels of the finest axis, along each axis, so that thick slices get flat patches."""
    return [int(radius * min(image.spacing) / spacing + 0.5) for spacing in image.spacing]


def joint_fusion(target, images, labels, mask, output):
    shifted = [label + 1 for label in labels]
    search = "x".join(map(str, radii(target, 3)))
    start = time.process_time()
    fused = ants.joint_label_fusion(
        target, mask, images, label_list=shifted, beta=2, rho=0.1, usecor=True, rad=radii(target, 2), r_search=search
    )
    seconds = time.process_time() - start
    result = np.where(mask.numpy() > 0, fused["segmentation"].numpy() - 1, labels[0].numpy())
    ants.image_write(target.new_image_like(result.astype("float32")), output)
    return seconds


def fuse(target, atlases, mask, output):
    images, labels = [read_scaled(i) for i, _ in atlases], [ants.image_read(label) for _, label in atlases]
    return joint_fusion(read_scaled(target), images, labels, ants.image_read(mask), output)


def segment(target, atlases, output):
    """Register each atlas, and fuse where they disagree. Gives the CPU seconds.

    An atlas that comes with a pose starts from it, and SyN climbs the local correlation down to the finest level.
    The others get ANTsPy's rigid, affine and SyN registration with its defaults.
    """
    start, fixed, images, labels = time.process_time(), read_scaled(target), [], []
    for image, label, *pose in atlases:
        moving = read_scaled(image)
        how = {"type_of_transform": "SyNOnly", "initial_transform": pose, **LOCAL_CORRELATION} if pose else DEFAULTS
        transforms = ants.registration(fixed, moving, random_seed=1, **how)["fwdtransforms"]
        warped = ants.apply_transforms(fixed, moving, transforms, defaultvalue=-1e6).numpy()
        nearest = ndimage.distance_transform_edt(warped < -1e5, return_distances=False, return_indices=True)
        images.append(fixed.new_image_like(warped[tuple(nearest)]))
        labels.append(ants.apply_transforms(fixed, ants.image_read(label), transforms, "genericLabel"))
    stack = np.array([label.numpy() for label in labels])
    mask = ndimage.maximum_filter((stack != stack[0]).any(axis=0), 3)
    joint_fusion(fixed, images, labels, fixed.new_image_like(mask.astype("float32")), output)
    return time.process_time() - start


def command(words):
    """antsJointFusion itself, with these flags."""
    return ants.lib.antsJointFusion(words)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (fuse, segment, command)}
    print(json.dumps(tasks[sys.argv[1]](**json.loads(sys.argv[2]))))

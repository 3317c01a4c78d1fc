"""Registration by picsl-greedy. It prints to stdout, so call it only in a worker process."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import picsl_greedy

from ..geometry.grid import Array
from .backends import Manner, Problem

# The second width smooths the whole field at every step, which holds large deformations back.
_MANNERS = {
    "supple": "2vox 0.25vox",
    "stiff": "1.4vox 0.8vox -e 0.5",
}


def _run(problem: Problem, iterations: Sequence[int], arguments: str) -> Any:
    greedy = picsl_greedy.GreedyFloat2D() if problem.dimension == 2 else picsl_greedy.GreedyFloat3D()
    fixed, moving, seen = problem.images()
    radius, levels = "x".join("2" * problem.dimension), "x".join(map(str, iterations))
    command = f"-threads 1 -seed 1 -V 0 -i fixed moving -mm seen -m WNCC {radius} -n {levels} {arguments} -o result"
    greedy.execute(command, fixed=fixed, moving=moving, seen=seen, result=None)
    return greedy["result"]


def rigid(problem: Problem, iterations: Sequence[int]) -> Array:
    """A 4 x 4 matrix in voxels, by local correlation. greedy answers in RAS, and ITK counts in LPS."""
    n = problem.dimension
    to_ras = np.diag([-1, -1, *[1] * (n - 1)])
    matrix = to_ras @ np.asarray(_run(problem, iterations, "-a -ia-identity -dof 6")) @ to_ras
    return problem.matrix(matrix[:n, :n], matrix[:n, n])


def deform(problem: Problem, iterations: Sequence[int], manner: Manner) -> Array:
    """The (3, z, y, x) shift in voxels, by local correlation."""
    return problem.displacement(_run(problem, iterations, f"-wp 0 -s {_MANNERS[manner]}"))

"""The pose's sums are the same in numba and in numpy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from atlasfusion.registration import kernels_numba, kernels_numpy
from atlasfusion.runtime.kernels import frozen


@given(st.integers(0, 1000), st.sampled_from([1, 7]))
def test_the_twins_agree(seed, slices):
    random = np.random.default_rng(seed)
    features, points, own, pairs, weights = (
        frozen(random.normal(size=shape).astype(np.float32))
        for shape in [(slices, 8, 9, 8), (3, 50), (50, 2), (10, 50), 50]
    )
    weights = frozen(np.abs(weights) / np.abs(weights).sum())
    matrices = np.concatenate([random.normal(0, 1.5, (4, 3, 3)), np.full((4, 3, 1), 4)], axis=2).astype(np.float32)
    matrices[:, 0] *= slices > 1
    for name, arguments in {
        "correlations": (features, matrices, points, weights, own),
        "normal_sums": (features, matrices, points, weights, own, pairs),
    }.items():
        compiled, plain = (getattr(kernels, name)(*arguments) for kernels in (kernels_numba, kernels_numpy))
        assert plain.any()
        np.testing.assert_allclose(compiled, plain, atol=1e-3)

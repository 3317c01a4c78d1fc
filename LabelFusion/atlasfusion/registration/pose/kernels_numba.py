"""The faster twin of the interpolation in `features`."""

from __future__ import annotations

from numpy import float32 as f
from numpy import uint64 as u

from ...geometry.grid import Array
from ...runtime.jit import kernel


@kernel(fastmath=True)
def gather(values: Array, indices: Array, out: Array) -> None:
    """Linear interpolation of (z, y, x, 8) values at (3, n) indices, into (n, 8). Zero outside the field of view."""
    nz, ny, nx, _ = values.shape
    flat = values.ravel()
    for i in range(u(len(out))):
        pz, py, px = indices[0, i], indices[1, i], indices[2, i]
        if not (-0.5 <= pz <= nz - 0.5 and -0.5 <= py <= ny - 0.5 and -0.5 <= px <= nx - 0.5):
            out[i] = 0
            continue
        pz, py, px = min(max(pz, f(0)), f(nz - 1)), min(max(py, f(0)), f(ny - 1)), min(max(px, f(0)), f(nx - 1))
        z, y, x = int(pz), int(py), int(px)
        fz, fy, fx = pz - f(z), py - f(y), px - f(x)
        corner = u(((z * ny + y) * nx + x) * 8)
        plane, row, one = u(8 * ny * nx * (z < nz - 1)), u(8 * nx * (y < ny - 1)), u(8 * (x < nx - 1))
        for channel in range(u(8)):
            k = corner + channel
            a = flat[k] + fx * (flat[k + one] - flat[k])
            b = flat[k + row] + fx * (flat[k + row + one] - flat[k + row])
            c = flat[k + plane] + fx * (flat[k + plane + one] - flat[k + plane])
            d = flat[k + plane + row] + fx * (flat[k + plane + row + one] - flat[k + plane + row])
            low = a + fy * (b - a)
            out[i, channel] = low + fz * (c + fy * (d - c) - low)

"""Voxel grids in space, and resampling between them."""

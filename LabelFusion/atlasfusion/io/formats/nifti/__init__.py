"""NIfTI-1, NIfTI-2 and Analyze 7.5.

ITK's reader is not used. It lacks NIfTI-2 and SPM's geometry, refuses an sform that is not quite orthogonal, turns NaN
into 0, pads a truncated file, and may read a namesake's voxels. nibabel is not part of Slicer. The tests hold this
code against both.
"""

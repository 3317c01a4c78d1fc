"""NIfTI-1, NIfTI-2 and Analyze 7.5.

ITK's reader is not used. It lacks NIfTI-2 and SPM's geometry, refuses an sform that is not quite orthogonal, turns NaN
into 0, pads a truncated file, and may read a namesake's voxels. nibabel is not part of Slicer. The tests hold this
code against both.
"""

from .read import NIFTI_SUFFIXES, header_file, read_nifti
from .write import write_nifti

__all__ = ["NIFTI_SUFFIXES", "header_file", "read_nifti", "write_nifti"]

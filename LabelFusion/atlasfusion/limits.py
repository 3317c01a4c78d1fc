"""The largest inputs accepted. They are far above real use, and stop a damaged header from filling the memory."""

MOST_VOXELS = 2**31 - 1
MOST_CHANNELS = 16
MOST_COMPONENTS = 256
"""Values in one voxel, such as the layers of a segmentation."""
MOST_TIFF_PAGES = 65_535
MOST_MASK_COLOURS = 255
MOST_SIDECAR_BYTES = 1_000_000
MOST_ATLASES = 10_000
MOST_LABELS = 4000
LARGEST_LABEL = 2**31 - 1
MOST_TABLE_BYTES = 50_000_000
MOST_TABLE_ROWS = 100_000
MOST_TABLE_CELLS = 5_000_000
MOST_DOWNLOAD_BYTES = 100_000_000_000
MOST_ARCHIVE_FILES = 1_000_000
MOST_INFLATED_BYTES = 500_000_000
"""Of one deflated DICOM file."""

"""A result in the forms that other programs take: DICOM, one mask per structure, and surfaces."""

"""PNG, TIFF, JPEG, BMP and GIF, as scans and as masks."""

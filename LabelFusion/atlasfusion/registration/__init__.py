"""Registration of atlases to a scan."""

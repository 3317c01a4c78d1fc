"""Libraries that can be downloaded: their catalogue, fetching their files, and unpacking them."""

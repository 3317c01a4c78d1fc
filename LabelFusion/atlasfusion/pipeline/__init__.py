"""The steps that all methods share, in a scan's order: read, align, fuse, correct, assess, write."""

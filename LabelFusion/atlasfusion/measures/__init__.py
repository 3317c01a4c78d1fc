"""Measurements on label maps."""

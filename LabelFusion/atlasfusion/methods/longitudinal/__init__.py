"""Segmenting a person's visits together, and measuring change."""

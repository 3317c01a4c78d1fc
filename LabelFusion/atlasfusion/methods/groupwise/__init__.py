"""Groupwise joint label fusion."""

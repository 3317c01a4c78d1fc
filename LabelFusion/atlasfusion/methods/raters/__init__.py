"""Comparing several raters, and learning each one's way of tracing."""

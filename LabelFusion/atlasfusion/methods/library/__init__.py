"""Checking, growing, preparing and validating a library."""

"""Completing a tracing: some labels are known, and the rest is inferred. Arrays in, arrays out."""

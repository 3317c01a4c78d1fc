"""Fitting any text into DICOM's fields (PS3.5, section 6.2)."""

from __future__ import annotations

import re

# The standard counts characters. Many programs count bytes, so that is done here.
SHORT_STRING, LONG_STRING, SHORT_TEXT = 16, 64, 1024


def printable(text: str) -> str:
    """Control characters and halves of characters become spaces, and the ends are trimmed."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+", " ", text).strip()


def one_line(text: str) -> str:
    """For a string field, in which a backslash would start a second value."""
    return printable(text).replace("\\", "/")


def clipped(text: str, most_bytes: int) -> str:
    """As much as fits in so many bytes of UTF-8."""
    return text.encode()[:most_bytes].decode(errors="ignore").rstrip()

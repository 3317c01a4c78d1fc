"""Names that change with whatever a result was made from."""

from __future__ import annotations

import dataclasses
import hashlib
import json


def fingerprint(*parts: object) -> str:
    """The SHA-256 of plain values and dataclasses. The order of a dictionary's keys plays no part."""
    text = json.dumps(parts, sort_keys=True, default=dataclasses.asdict)
    return hashlib.sha256(text.encode()).hexdigest()

"""The logic layer that all modules share: MRML nodes in, MRML nodes out, and no widgets."""

"""One label map from several, by their labels alone: shape-based averaging, STAPLE, and ties."""

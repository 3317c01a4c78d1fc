"""The nouns that every layer speaks: scans, atlases, libraries, labels, cases, runs and models."""

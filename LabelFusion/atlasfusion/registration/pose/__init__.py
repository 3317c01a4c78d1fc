"""Finding where, and which way round, the labelled part of each atlas lies in a scan."""

"""The fusion engine: match patches, solve weights, spread votes."""

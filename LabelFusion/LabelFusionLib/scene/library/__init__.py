"""Looking into a library and building one, without any widget."""

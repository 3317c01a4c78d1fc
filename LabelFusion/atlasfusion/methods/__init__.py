"""What a user can ask for: one module or one folder each."""

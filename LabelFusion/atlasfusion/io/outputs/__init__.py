"""What a run leaves: the output folder, its records and its report."""

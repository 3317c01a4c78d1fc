"""What a user gives: scans, libraries and studies, in the ways that they are laid out and named."""

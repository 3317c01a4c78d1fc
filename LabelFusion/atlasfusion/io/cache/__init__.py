"""What is kept in the per-user cache, named after what it was made from."""

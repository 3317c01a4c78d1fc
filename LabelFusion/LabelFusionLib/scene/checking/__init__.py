"""Checking results: their labels as the user has left them, the review queue, and export."""

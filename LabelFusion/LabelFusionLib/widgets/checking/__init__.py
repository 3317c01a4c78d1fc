"""The widgets for checking results: the table of structures, the review queue, and export."""

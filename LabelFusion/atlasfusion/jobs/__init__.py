"""Progress, cancellation and parallel work, shared by every method."""

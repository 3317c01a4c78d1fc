"""The part of a panel in which atlases are chosen, looked at and gathered into a library."""

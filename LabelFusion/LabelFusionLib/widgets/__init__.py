"""The parts that all panels are made of."""

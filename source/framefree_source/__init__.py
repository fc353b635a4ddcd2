"""The simulated world: light from a state, or replayed from a table."""

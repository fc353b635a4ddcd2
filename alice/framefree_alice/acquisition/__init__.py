"""How the leader gets counts from the benches: calibration first, and then counting."""

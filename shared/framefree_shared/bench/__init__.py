"""What a node asks of its hardware, and the drivers."""

"""A network's description, and the Docker Compose file that runs it."""

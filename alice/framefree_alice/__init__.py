"""Alice, the leader of a run: she chooses the settings and gathers the counts."""

"""A running node: it opens a folder, and runs its roles, the monitor service and the doctor."""

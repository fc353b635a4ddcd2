"""Link health: the diagnosis, its history, metrics, signed statuses and the dashboard."""

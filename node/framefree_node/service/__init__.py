"""The monitor service: its schedule, its requests and its statuses."""

"""The drivers that come with framefree. `bench.kinds` lists them by name."""

"""The `framefree` command."""

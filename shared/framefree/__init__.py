"""What every framefree node needs. Internal: programs use `framefree_api`."""

"""The library that every framefree node shares. It is internal: programs import `framefree`."""

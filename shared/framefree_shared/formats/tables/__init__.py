"""The reader of count tables. `table.read_table` is where it starts."""

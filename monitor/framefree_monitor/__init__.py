"""A link's health: its diagnosis, its history, and the ways to look at them.

`diagnosis` turns a run's result, or its failure, into a status with a cause and advice. That and
the run's figures make a `checkup`, which is all that the rest of this package sees. Measuring and
scheduling are in `framefree_node`.

A checkup goes into the `history`, an SQLite file, and to other nodes as a signed `status`. All that
is shown is read back from the history, so it is nothing that a crash would lose. A result that is
overdue counts as unknown (`board`).

The `web` server has a thread of its own. It serves the `pages` with their `charts`, Prometheus
`metrics`, and the history as CSV. `health` gives a checkup to programs and to Nagios, and `reports`
writes a page about a record or a table.
"""

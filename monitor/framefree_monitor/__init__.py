"""A link's health: its diagnosis, its history, and the ways to look at them.

`diagnosis` turns a run's result, or its failure, into a status with a cause and advice. That and
the run's figures make a `checkup`, which is all that the rest of this package sees. Measuring and
scheduling are in `framefree_node`.

A checkup goes into the node's `store`, and to other nodes as a signed `status`. The store writes it
to the `history`, an SQLite file, and holds it in memory, so that no fault of that file hides it. A
result that is overdue counts as unknown (`board`).

The `web` server has a thread of its own. It serves the `pages` with their `charts`, Prometheus
`metrics`, and the history as CSV (`export`). `health` gives a checkup to programs and to Nagios,
and `reports` writes a page about a record or a table.
"""

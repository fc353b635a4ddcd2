"""The monitor service, which checks and aligns a node's links for as long as it runs.

`monitor.py` keeps the node connected, and stores each checkup before it reports it. The `Scheduler`
outlasts the connections. It has the one bench do one thing at a time: a round of checks when that
is due, a check that `requests.py` has taken from `framefree check`, or else a `Keeper`'s round of
alignment. `statuses.py` takes in the checkups that other leaders sign.
"""

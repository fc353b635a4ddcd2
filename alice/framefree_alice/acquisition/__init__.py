"""How the leader gets counts from the benches: the moves and the messages of one run.

`Acquisition`, in `benches.py`, turns and reads all benches in step. It reads in slices of time. In
a scan the followers send their clicks with their detectors, and none of these is counted. In a
count they send only times, and outcomes follow once the leader has chosen the pairs.

A run begins with `calibrate`, in `calibration.py`. The pipeline in `framefree_shared.timing` says
how much light it needs, and `locking.py` scans that light. `balance.py` then evens out the
detectors, if the test needs that. `BlockCounter`, in `counting.py`, measures each block, and locks
again when the lock is lost. `pacing.py` sizes its slices, `gates.py` keeps them small on the wire,
and `timekeeping.py` shares out a limited time.

`link_state.py` holds what one run hands on to the next.
"""

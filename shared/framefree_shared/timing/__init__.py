"""From each party's clicks to timed pairs. It does no I/O, and times are integer picoseconds.

Each party tags its clicks by a clock of its own, so the two photons of a pair get different times.
`pipeline.py` finds the pairs in four steps, for live light and for files alike:

1. Lock. The time differences of pairs pile up along one straight line of offset and drift.
   `lock_search.py` decides how much light is searched, and `peak_search.py` finds the line and
   confirms it on clicks that were kept back.
2. Calibrate. `link_fit.py` finds each detector's delay, and a window that treats all alike.
   `peak_sets.py` keeps several peaks apart.
3. Track. `tracking.py` follows the clocks as they wander, and notices when the peak is gone.
4. Pair. `coincidences.py` chooses the clicks that belong together. Steps 3 and 4 see only times, so
   no outcome can sway which pairs are counted.

The leader scans live light for these steps, and `recording.py` cuts it from files.
`recorded_link.py` runs all steps on two files, and `unfit.py` lists what could imitate correlation.

Throughout, A is the leader or the first file, and B a follower or the second file. A time
difference, `late_ps`, is how much later B's click is than A's once the clocks are taken out. A
peak's "surprise" is minus the natural log of the chance that accidentals alone made it.
"""

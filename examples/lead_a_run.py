"""Lead a run and check its record: python lead_a_run.py DIR/alice run.ffr

The broker, the source and Bob must be running.
"""

import sys

import framefree as ff

folder, record = sys.argv[1:]
try:
    result = ff.lead(folder, record=record)
except ff.FramefreeError as error:
    sys.exit(f"No verdict: {error}")
(checked,) = ff.verify(record, trust=folder)
print(f"{result.verdict}, signed by {' and '.join(checked.signed_by)}")

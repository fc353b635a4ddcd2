"""Judge a table of counts, here one made up for the purpose."""

from pathlib import Path

import framefree as ff

result = ff.analyze(Path(__file__).with_name("counts.csv"), tolerance_deg=0.5, detector_ratio=0.95)
print(result.verdict)
print(result.reason)
for step in result.steps:
    print(f"{step.setting}: {step.correlation:+.3f} +- {step.error:.3f}")

"""New folders for a network whose light is simulated."""

import json
import shutil
from pathlib import Path

from framefree.files.config import BrokerConfig, LightConfig
from framefree.files.text import file_errors
from framefree_api._options import LightOptions, NodeOptions, checked
from framefree_api._series import NAMES
from framefree_broker.folders import SOURCE, write_network
from framefree_source.emulators.rig import device_tables
from framefree_source.scenario import names_scenario_file
from framefree_source.supply import names_file

USUAL_SCENARIO = "lab"


def write_simulated_network(
    root: Path, broker: BrokerConfig, state: str, scenario: str | None, mounts: str | None
) -> tuple[str, ...]:
    """Gives the parties' names. Bad light is refused before anything is written."""
    scenario = scenario or (USUAL_SCENARIO if mounts else None)
    light = checked(LightConfig, state=state.strip(), scenario=scenario, mounts=mounts)
    parties = NAMES[: LightOptions(state, scenario=scenario).supply(NodeOptions()).parties]
    copies = {"state": "state.npy"} if names_file(state) else {}
    copies |= {"scenario": "scenario.toml"} if names_scenario_file(scenario or "") else {}
    keys = light.model_dump(exclude_none=True) | copies
    tables = {SOURCE: "\n[light]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())}
    for party in parties:
        rest = (
            device_tables(mounts, party, SOURCE)
            if mounts
            else 'frames = "random"  # or "aligned"\n'
        )
        tables[party] = f'\n[bench]\ndriver = "simulated"\nsource = "{SOURCE}"\n{rest}'
    write_network(root, broker, parties, tables)
    for key, name in copies.items():
        with file_errors(original := Path(getattr(light, key)), "copy"):
            shutil.copyfile(original, root / SOURCE / name)
    return parties

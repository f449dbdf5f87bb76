"""The compose demo's set-up: fills each member's volume once, and keeps no copy of the CA's key."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from coordinator.setup import demo, synthetic


def prepare(volumes: Path) -> None:
    point = volumes / "coordinator" / "q.json"
    if point.exists():
        print("The federation is already set up.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        sites = {name: f"{name}:7001" for name in synthetic.HOSPITALS}
        demo.create(draft, sites, private=True)
        for name in synthetic.HOSPITALS:
            synthetic.write_patients(name, draft / "sites" / name / "patients.csv", study=True)
        for name, home in [("coordinator", draft), *((name, draft / "sites" / name) for name in synthetic.HOSPITALS)]:
            for file in filter(Path.is_file, home.iterdir()):
                shutil.copy(file, volumes / name)
    point.write_text(json.dumps(synthetic.POINT))
    print(f"Set up {', '.join(synthetic.HOSPITALS)} with synthetic patients.")


if __name__ == "__main__":
    prepare(Path(sys.argv[1]))

"""Deal SUPPORT2's patients out to three made-up hospitals, since the file does not say which held whom.

Every tenth patient goes to held-out.csv instead, with a column that names the hospital.

Usage: python split.py support2.csv
"""

import sys
from pathlib import Path

SITES = ("east", "north", "west")


def write(name: str, header: str, rows: list[str]) -> None:
    Path(name).write_text("\n".join([header, *rows]) + "\n")
    print(f"{name}: {len(rows):,} patients")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    header, *rows = Path(sys.argv[1]).read_text().splitlines()
    if header.count(",") < rows[0].count(","):  # the first field has no name
        header = f"patient,{header}"
    held_out = []
    for turn, site in enumerate(SITES):
        patients = rows[turn :: len(SITES)]
        held_out += [f"{row},{site}" for row in patients[::10]]
        del patients[::10]
        write(f"{site}.csv", header, patients)
    write("held-out.csv", f"{header},hospital", held_out)

"""Synthetic patients for the demos. They come from a seeded formula, and describe nobody."""

import csv
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

HOSPITALS = ("north", "south", "east")

SCHEMA = """\
metric = "euclidean"
id = "patient_id"

[label]
name = "diagnosis"
values = ["healthy", "disease"]

[features]
age = { kind = "number", scale = 20 }
blood_pressure = { kind = "number", scale = 40 }
cholesterol = { kind = "number", scale = 100 }
max_heart_rate = { kind = "number", scale = 50 }
smoker = { kind = "category", values = ["no", "yes"] }
"""

POINT = {"age": 66, "blood_pressure": 148, "cholesterol": 255, "max_heart_rate": 140, "smoker": "no"}


def study_schema() -> str:
    """SCHEMA with what the page can show: titles, units, ranges, and an outcome of each kind."""
    tables = tomllib.loads(SCHEMA)
    tables["label"]["title"] = "Diagnosis"
    details = {
        "age": {"title": "Age", "unit": "years", "range": [18, 110]},
        "blood_pressure": {"title": "Systolic pressure", "unit": "mmHg", "range": [50, 260]},
        "cholesterol": {"title": "Cholesterol", "unit": "mg/dl", "range": [50, 600]},
        "max_heart_rate": {"title": "Peak heart rate", "unit": "per minute", "range": [40, 260]},
        "smoker": {"title": "Smoker"},
    }
    for name, settings in details.items():
        tables["features"][name] |= settings
    tables["outcomes"] = {
        "stay": {"kind": "number", "title": "Length of stay", "unit": "days", "range": [0, 90]},
        "death": {"kind": "survival", "time": "followed", "event": "died", "title": "Survival", "unit": "months"},
    }
    return tomli_w.dumps(tables)


def patients(hospital: str, count: int = 400) -> list[dict[str, Any]]:
    position = HOSPITALS.index(hospital)
    rng = np.random.default_rng(position)
    age = rng.normal(50 + 5 * position, 10, count).clip(18, 95)
    pressure = rng.normal(105 + age / 2, 18)
    cholesterol = rng.normal(225, 45, count)
    heart_rate = rng.normal(205 - age, 20)
    smoker = rng.random(count) < 0.3
    risk = (age - 57) / 8 + (pressure - 135) / 20 + (cholesterol - 225) / 45 - (heart_rate - 150) / 25 + smoker
    ill = risk + rng.logistic(size=count) > 0
    return [
        {
            "patient_id": f"synthetic-{hospital}-{i:04d}",
            "age": round(float(age[i]), 1),
            "blood_pressure": round(float(pressure[i])),
            "cholesterol": round(float(cholesterol[i])),
            "max_heart_rate": round(float(heart_rate[i])),
            "smoker": "yes" if smoker[i] else "no",
            "diagnosis": "disease" if ill[i] else "healthy",
        }
        for i in range(count)
    ]


def _followed_up(hospital: str) -> list[dict[str, Any]]:
    """The patients, with the outcomes of `study_schema`."""
    rng = np.random.default_rng([HOSPITALS.index(hospital), 1])
    rows = patients(hospital)
    for row in rows:
        frailty = np.exp((row["age"] - 57) / 25) * (2.5 if row["diagnosis"] == "disease" else 1)
        death = rng.exponential(110 / frailty)
        last_seen = rng.uniform(24, 72)
        row["stay"] = 1 + round(rng.gamma(3, frailty))
        row |= {"followed": round(min(death, last_seen), 1), "died": int(death <= last_seen)}
    return rows


def write_patients(hospital: str, path: Path, *, study: bool = False) -> None:
    rows = _followed_up(hospital) if study else patients(hospital)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)

"""Prints each form's ATE, and its distance from the default. Needs ../shared/data/walks."""

import sys

import logs
import numpy as np
from accuracy import table

WALKS = ("cassie", "icub_walk", "go2_flat", "go2_slip")
FORMS = (
    {},
    {"error": "left"},
    {"centric": "robot"},
    {"error": "left", "switch_errors": False},
    {"error": "quaternion"},
    {"error": "quaternion", "centric": "robot"},
    {"imitation_range": 0.01},
    {"imitation_range": 0.1},
    {"imitation_range": 0.5},
)


def row(keys):
    walks = [logs.recorded(name).configured({"filter": keys}) for name in WALKS]
    default = logs.recorded("go2_flat")
    distance = np.abs(walks[2].run()[0].position - default.run()[0].position).max()
    name = ", ".join(f"{key}: {value}".lower() for key, value in keys.items()) or "default"
    ates = (f"{log.errors().ate_m * 1000:.1f}" for log in walks)
    return name, *ates, f"{distance:.1g}"


if __name__ == "__main__":
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    header = ("Form", *WALKS, "From the default on go2_flat, m")
    table("ATE in mm", header, map(row, FORMS))

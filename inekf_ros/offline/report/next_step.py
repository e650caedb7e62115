"""The command that the user should run after reading the report. docs/report.md lists the cases."""

import shlex

from inekf_ros.offline.report.assessment import Assessment
from inekf_ros.offline.report.checks import Level, drift_checks
from inekf_ros.offline.report.run import Run

_SHORTEST_WALK = 1.0  # m; most errors show only in motion


def next_step(run: Run, assessment: Assessment) -> tuple[str, str]:
    """The reason, and the command. Words in capitals are for the user to fill in."""
    options = run.options or ["--config=CONFIG"]  # an older folder does not name them
    of_drift = {check.advice for check in drift_checks(run)}
    has_feet, is_measured = bool(run.contacts), bool(of_drift)
    if any(n.level == Level.FAULT and n.text not in of_drift for n in assessment.notes):
        urdf = [option for option in options if option.startswith("--urdf")]
        return (
            "The config does not fit this bag. Derive one from the bag, and compare the two. "
            "Add --urdf if the bag has no robot_description.",
            _command("init", run.source, *urdf, "--out=derived.yaml"),
        )
    if run.distance < _SHORTEST_WALK or not (has_feet or is_measured):
        return (
            "Record a run of some tens of metres that ends where it began, and measure its drift.",
            _command("replay", "LOOP_BAG", *options, "--loop", "--out=loop"),
        )
    if is_measured and assessment.level == Level.OK:
        configs = (o.removeprefix("--config=") for o in options if o.startswith("--config="))
        urdf = [o.replace("--urdf=", "robot.urdf:=", 1) for o in options if o.startswith("--urdf=")]
        parameters = (w for p in (f"config:={','.join(configs)}", *urdf) for w in ("-p", p))
        return (
            "The measured drift is small. Run the same config on the robot.",
            shlex.join(["inekf_node", "--ros-args", *parameters]),
        )
    if has_feet:
        level = ["--level"] * ("level_m" in run.drift)
        return (
            "Calibrate the legs and the IMU from this walk. Then replay another walk, with "
            "--config=calibration.yaml after the other configs.",
            _command("calibrate", run.source, *options, *level, "--out=calibration.yaml"),
        )
    return (
        "Fix what the findings name, and replay the bag again.",
        _command("replay", run.source, *options, "--out=fixed"),
    )


def _command(*words: str) -> str:
    return shlex.join(["inekf", *words])

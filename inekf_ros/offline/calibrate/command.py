"""From bags to a calibration, and from that to the files of `inekf calibrate`."""

import os
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from inekf_ros.config.loading import load_config
from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.kinematics.build import build_kinematics
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.calibrate import layer, page
from inekf_ros.offline.calibrate.calibration import CalibrationWalk, calibrate
from inekf_ros.offline.calibrate.recording import read_recordings
from inekf_ros.offline.calibrate.refusals import CannotCalibrate
from inekf_ros.offline.calibrate.results import Calibration
from inekf_ros.offline.calibrate.segment import cut_segments
from inekf_ros.offline.description import urdf_of, with_extrinsics
from inekf_ros.offline.ownership import add_checksums, checksummed_files
from inekf_ros.offline.staging import staged
from inekf_ros.offline.truth import read_truth


def calibrate_bags(
    paths: Sequence[Path], config: Config, level: bool = False, truth: str | None = None
) -> Calibration:
    """Calibrate the robot of ``config`` on these bags, and write nothing.

    The result's `keys` are a layer for `load_config`. ``level`` says that the floor is level, and
    ``truth`` names a TUM file or a topic. Raises `CannotCalibrate` if the bags hold too little
    walking, the legs do not fit or the held-out check fails, and `InekfError` for other bad input.
    """
    given = config
    with Bag(paths[0]) as bag:
        urdf = urdf_of(bag, config)
        config = with_extrinsics(bag, config, urdf)
    model = None if urdf is None else parse_urdf(urdf)
    joint_names = build_kinematics(config, model).joint_names
    if model is None or not (config.robot.feet and joint_names):
        raise CannotCalibrate("Calibration needs legs. Set robot.feet to the links of the feet.")
    walks: list[CalibrationWalk] = []
    findings: list[Finding] = []
    for path in paths:
        with Bag(path) as bag:
            true_poses = None if truth is None else read_truth(truth, bag)
            recordings = read_recordings(bag, config, model, joint_names, findings)
            segments = [s for recording in recordings for s in cut_segments(recording, config)]
            walks.append(CalibrationWalk(segments, true_poses))
    findings = list(dict.fromkeys(findings))
    try:
        calibration = calibrate(walks, config, model, level)
    except InekfError as error:  # the findings often hold the cause
        raise type(error)("\n".join(map(str, [error, *findings]))) from None
    if config.imu.frame != given.imu.frame:  # /tf_static placed the IMU on a link of the URDF
        calibration.keys["imu.frame"] = config.imu.frame or config.robot.base_frame
    calibration.findings += findings
    return calibration


def run(
    paths: Sequence[Path],
    config: Config,
    sources: Sequence[str],
    out: Path,
    level: bool,
    truth: str | None,
    force: bool,
) -> str:
    """Write the layer ``out`` and its page, and return the text for the user.

    ``sources`` are the files and presets of ``config``. On an `InekfError`, no file has changed.
    """
    page_path = out.with_name(f"{out.stem}.html") if out.name else out
    inputs = [*paths, *sources, truth, config.robot.urdf, config.robot.fallback_urdf]
    _refuse_to_replace(out, page_path, inputs, force)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InekfError("A bag is named twice, and would count twice. Name each once.")
    calibration = calibrate_bags(paths, config, level, truth)
    source = ", ".join(map(str, paths))
    own = partial(checksummed_files, out, "calibrate")
    with staged(out.parent, [out.name, page_path.name], own, inputs) as stage:
        (stage / out.name).write_text(layer.layer_text(calibration, source), "utf-8")
        load_config(stage / out.name)  # raises if a value is out of its key's range
        (stage / page_path.name).write_text(page.render(calibration, source), "utf-8")
        add_checksums(stage / out.name, "calibrate", [page_path.name])
        _refuse_to_replace(out, page_path, inputs, force)
    findings = [line for finding in calibration.findings for line in layer.wrapped(str(finding))]
    usage = shlex.join(word for name in (*sources, str(out)) for word in ("--config", name))
    written = f"Wrote {out} and {page_path}. To use it:"
    return "\n".join([layer.printout(calibration), *findings, written, f"  {usage}"])


def _refuse_to_replace(
    out: Path, page_path: Path, inputs: Sequence[Path | str | None], force: bool
) -> None:
    if out.is_dir() or out.suffix.lower() == ".html":
        raise InekfError(f"`--out` cannot be '{out}'. Name the layer, as in calibration.yaml.")
    if out.parent.is_file():
        raise InekfError(f"{out.parent} is a file, not a folder. Choose another --out.")
    existing = [Path(path).expanduser() for path in filter(None, inputs)]
    for path in filter(os.path.lexists, (out, page_path)):
        if not path.is_file():
            raise InekfError(f"{path} is not a regular file. Choose another --out.")
        if any(given.exists() and path.samefile(given) for given in existing):
            raise InekfError(f"{path} is an input, which is never changed. Choose another --out.")
        if not force:
            raise InekfError(f"{path} exists. Choose another --out, or replace it with --force.")

"""Replay a bag, and write the results."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.drift import NOTHING_DECLARED, Declared
from inekf_ros.offline.ownership import checksum
from inekf_ros.offline.playback import Playback
from inekf_ros.offline.provenance import bag_files, digest, files_of, provenance
from inekf_ros.offline.results import Results, Summary
from inekf_ros.offline.truth import read_truth


class Options(NamedTuple):
    """The rest of the command line of `inekf replay`."""

    align_truth: bool = False
    declared: Declared = NOTHING_DECLARED
    smooth: bool = False
    write_bag: bool = False
    # These only describe how the config was given, for the command that the report suggests.
    configs: Sequence[str] = ()
    urdf: str | None = None
    source: str | None = None  # the bag's path as the user gave it, if that is not `path`
    other_inputs: Sequence[Path] = ()  # of the same command, which must not be lost either


_DEFAULTS = Options()


def replay(
    path: Path,
    config: Config,
    out: Path,
    truth: str | None = None,
    report: bool = True,
    options: Options = _DEFAULTS,
) -> Summary:
    """Write the results to the folder ``out``, and return the content of its summary.json.

    ``truth`` names a TUM file or a topic. Raises `InekfError` for bad input, and then leaves
    ``out`` as it was.
    """
    if options.write_bag:
        _refuse_to_extend_the_bag(path, out)
    words = [f"--config={source}" for source in options.configs]
    words += [f"--urdf={options.urdf}"] if options.urdf else []
    inputs = [path, truth, *map(os.path.expanduser, options.configs), *files_of(config)]
    inputs += options.other_inputs
    source = options.source or str(path)
    results = Results(out, config.robot.feet, source, report, options.declared, words, inputs)
    # Taken first, so that a bag that is still growing counts as changed afterwards.
    identity = {"inputs_sha256": inputs_digest(path, config, truth, report, options)}
    with Bag(path) as bag:
        playback = None
        try:
            true_poses = None if truth is None else read_truth(truth, bag)
            with results, ExitStack() as cleanup:
                write = None
                if options.write_bag:
                    from inekf_ros.offline.viewing.mcap_file import mcap_file

                    write = cleanup.enter_context(mcap_file(results.path("estimate.mcap")))
                playback = Playback(bag, config, results.folder if options.smooth else None, write)
                if smoother := playback.smoother:
                    cleanup.callback(smoother.close)
                for estimates in playback.run():
                    results.add(estimates)
                if smoother:
                    results.add_smoothed(playback.smoothed(), smoother.mapped_segments)
                cleanup.close()
                results.add_landmarks(_map_to_preserve(config, out) | playback.landmarks())
                playback.write_lidar_map(results.path("map.ply"))
                made_by = provenance(playback.config, playback.urdf) | identity
                return results.finish(
                    playback.findings, playback.health(), true_poses, options.align_truth, made_by
                )
        except InekfError as error:
            findings = (playback or bag).findings  # they often explain the error
            raise InekfError("\n".join(map(str, [error, *findings]))) from None


def inputs_digest(
    path: Path, config: Config, truth: str | None, report: bool, options: Options
) -> str:
    """It changes with anything that the results depend on.

    A bag may be too large to read for this, so its files' sizes and times stand for it.
    """
    is_file = truth is not None and os.path.isfile(truth)
    files = [*files_of(config), *([Path(str(truth))] if is_file else [])]
    contents = [checksum(Path(os.path.realpath(file))) for file in files]
    flags = (
        options._replace(configs=(), urdf=None, source=None, other_inputs=()),
        report,
        is_file or truth,
    )
    return digest(repr([provenance(config), bag_files(path), contents, flags]))


def _refuse_to_extend_the_bag(path: Path, out: Path) -> None:
    """Without metadata, every MCAP in a folder counts as a part of its bag."""
    is_own_folder = os.path.isdir(path) and os.path.isdir(out) and path.samefile(out)
    if is_own_folder and not (path / "metadata.yaml").exists():
        raise InekfError(f"--bag would add a file to the bag {path}. Choose another --out.")


def _map_to_preserve(config: Config, out: Path) -> dict[int, np.ndarray]:
    """The landmarks of a configured map file that the results would overwrite, to keep them."""
    results = {(out / name).resolve() for name in ("landmarks.txt", "landmarks.ply")}
    for path in filter(None, (config.landmarks.map, config.camera.map)):
        if path.resolve() in results:
            from inekf_ros.aiding.known_map import read_map

            return read_map(path)
    return {}

"""All the data of an estimator, allocated once so that a step allocates nothing."""

from typing import NamedTuple

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.core.form import new_form
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import State, new_state
from inekf_ros.estimator.output import Output, new_output
from inekf_ros.estimator.prediction import Prediction, new_prediction
from inekf_ros.estimator.recording_buffers import Recording, new_recording
from inekf_ros.ground.height import GroundModel, new_ground
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec
from inekf_ros.legs import systematic
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor.modes import MotionMode, Segment
from inekf_ros.monitor.monitor import Monitor, new_monitor
from inekf_ros.monitor.setup_checks import SetupChecks
from inekf_ros.sync import synchroniser
from inekf_ros.sync.buffer import InputBuffer, new_buffer
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.synchroniser import Synchroniser


class Settings(Record):
    gravity: float
    zero_velocity_update: bool
    is_aided: bool


class Pause(Record):
    """With aiding, `process` returns once the filter reaches a measurement, or at a restart."""

    at_ns: int
    processed: int  # rows of the input buffer until then


class Start(Record):
    """What the last reset asked of the segment that follows it (reset.py)."""

    position: Vec  # of the base in odom, at the first estimate
    has_position: bool
    yaw: float
    is_warm: bool  # the state is initialised already, so it needs no time to level and converge


class Memory(NamedTuple):
    settings: Settings
    buffer: InputBuffer
    pause: Pause
    sync: Synchroniser
    segment: Segment
    start: Start
    motion: MotionMode
    checks: SetupChecks
    monitor: Monitor
    legs: Legs
    ground: GroundModel
    prediction: Prediction
    output: Output
    recording: Recording
    state: State  # as far as all streams have arrived


def new_memory(
    config: Config, mechanisms: Mechanisms, legs: Legs, layout: Layout, is_recorded: bool = False
) -> Memory:
    systematic.add_blocks(legs, layout)
    sync = synchroniser.new_synchroniser(config, mechanisms, legs.joints)
    return Memory(
        settings=Settings.new(
            gravity=config.filter.gravity,
            zero_velocity_update=mechanisms.rest and config.advanced.zero_velocity_update,
            is_aided=bool(config.aiding),
        ),
        buffer=new_buffer(synchroniser.most_values(sync)),
        pause=Pause.new(at_ns=NEVER),
        sync=sync,
        segment=Segment.new(),
        start=Start.new(),
        motion=MotionMode.new(),
        checks=SetupChecks.new(),
        monitor=new_monitor(legs, sync.imu),
        legs=legs,
        ground=new_ground(config, legs),
        prediction=new_prediction(),
        output=new_output(config),
        recording=new_recording(layout, is_recorded),
        state=new_state(layout, new_form(config.filter)),
    )

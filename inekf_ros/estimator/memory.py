"""All that an estimator remembers, laid out once so that a step allocates nothing."""

from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.core.form import new_form
from inekf_ros.core.state import State, new_state
from inekf_ros.estimator import estimate, imu_input
from inekf_ros.estimator.cadence import Cadence
from inekf_ros.estimator.imu_clock import ImuClock
from inekf_ros.estimator.imu_input import ImuInput
from inekf_ros.estimator.output import Published, new_published
from inekf_ros.estimator.queue import NEVER, Queue, new_queue
from inekf_ros.estimator.streams import Stream, new_stream
from inekf_ros.estimator.symptoms import Symptoms
from inekf_ros.kernels.records import Record
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import Legs

# The tape is the input: one row for each call, in the order of the calls.
KIND, STAMP, VALUES = range(3)
IMU, JOINTS, CONTACTS, RESET = range(4)
TAPE_LENGTH = 1024

# Phases of a segment.
GATHERING, CONVERGING, PUBLISHING = range(3)


class Settings(Record):
    gravity: float
    joints_offset_ns: int
    contacts_offset_ns: int
    knows_rest: bool
    with_rates: bool
    with_efforts: bool
    is_aided: bool


class Progress(Record):
    phase: int
    began_ns: int
    filter_ns: int  # the time of `Memory.state`
    held_ns: int  # when a planted foot last corrected it
    segment: int
    rows: int  # written to `Memory.out` in this run
    pause_ns: int  # with aiding, a run ends once the filter is here, or at a restart ...
    played: int  # ... after this many rows of the tape


class Memory(NamedTuple):
    settings: Settings
    progress: Progress
    symptoms: Symptoms
    tape: np.ndarray
    tape_integers: np.ndarray  # the same bytes
    clock: ImuClock
    cadence: Cadence  # of the IMU
    doubted: np.ndarray  # the raw IMU sample whose stamp is in doubt
    imu: ImuInput
    imu_queue: Queue
    mean_input: np.ndarray  # of that queue
    joints: Stream
    contacts: Stream
    legs: Legs
    state: State  # as far as all streams have arrived
    ahead: State  # predicted from there to the newest IMU sample
    published: Published
    covariances: np.ndarray
    out: np.ndarray
    out_integers: np.ndarray  # the same bytes


def foot_slots(legs: Legs) -> int:
    return len(legs.feet) * (2 if shapes.holds_attitude(legs.model) else 1)


def new_memory(config: Config, legs: Legs, mechanisms: Mechanisms, aiding_slots: int) -> Memory:
    has_waist = bool(legs.in_waist.any())
    joints, feet = len(legs.q), len(legs.feet)
    with_efforts = config.contacts.source == "effort"
    sensed_feet = feet if config.contacts.source in ("flag", "force") else 0
    joint_width = joints * (1 + has_waist + with_efforts)
    tape = np.zeros((TAPE_LENGTH, VALUES + max(6, joint_width, sensed_feet)))
    out = np.zeros((TAPE_LENGTH + 1, estimate.row_width(feet)))
    return Memory(
        settings=Settings.new(
            gravity=config.filter.gravity,
            joints_offset_ns=round(config.joints.time_offset * 1e9),
            contacts_offset_ns=round(config.contacts.time_offset * 1e9),
            knows_rest=mechanisms.rest,
            with_rates=has_waist,
            with_efforts=with_efforts,
            is_aided=bool(config.aiding),
        ),
        progress=Progress.new(pause_ns=NEVER),
        symptoms=Symptoms.new(),
        tape=tape,
        tape_integers=tape.view(np.int64),
        clock=ImuClock.new(now_ns=NEVER, doubted_ns=NEVER),
        cadence=Cadence.new(),
        doubted=np.zeros(6),
        imu=imu_input.new_imu_input(config, mechanisms),
        imu_queue=new_queue(imu_input.WIDTH),
        mean_input=np.zeros(imu_input.WIDTH),
        joints=new_stream(joints, joint_width),
        contacts=new_stream(sensed_feet, sensed_feet),
        legs=legs,
        state=new_state(foot_slots(legs) + aiding_slots, new_form(config.filter)),
        ahead=new_state(0),
        published=new_published(config, has_waist),
        covariances=np.zeros((2, 6, 6)),
        out=out,
        out_integers=out.view(np.int64),
    )

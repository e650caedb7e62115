"""The estimator's start-up phase and its motion mode.

The motion mode says what limits the drift of the velocity:

    CONTACT      a planted foot has updated the filter within `CONTACT_TIMEOUT_NS`
    AIDED        none has, but an aiding sensor observes the motion
    FLIGHT       neither, for no longer than a jump lasts: the IMU is integrated alone
    UNSUPPORTED  neither, for longer: the robot hangs, lies or is carried

A foot's update leads to CONTACT from any mode, and an aiding measurement to AIDED from the last
two. Each mode but the last times out to the next one whose condition holds.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.legs.feet import LONGEST_GAP
from inekf_ros.sync.queue import NEVER

# Phases of a segment (estimator/startup.py).
LEVELLING, CONVERGING, PUBLISHING = range(3)

CONTACT, AIDED, FLIGHT, UNSUPPORTED = range(4)

CONTACT_TIMEOUT_NS = int(LONGEST_GAP * 1e9)
LONGEST_FLIGHT_NS = 1_000_000_000  # no legged robot's jump lasts longer


class Segment(Record):
    """A stretch of estimates in one odom frame."""

    index: int
    phase: int
    began_ns: int
    filter_ns: int  # the time of the filter's state


class MotionMode(Record):
    mode: int
    contact_ns: int  # the last update by a planted foot, or the segment's start
    aided_ns: int  # the last aiding measurement that observed the motion
    aided_timeout_ns: int  # for how long AIDED may last without another
    measured_ns: int  # the last measurement of the motion, even if it was rejected
    time_rejected: float  # s for which a quiet body has failed the zero-velocity update's gate


@kernel
def start(motion: MotionMode, now_ns: int) -> None:
    motion.mode, motion.contact_ns = CONTACT, now_ns
    motion.aided_ns, motion.aided_timeout_ns = now_ns, 0
    motion.measured_ns, motion.time_rejected = NEVER, 0.0


@kernel
def note_contact(motion: MotionMode, stamp_ns: int) -> None:
    motion.mode, motion.contact_ns = CONTACT, stamp_ns
    motion.time_rejected = 0.0


def note_aiding(motion: MotionMode, stamp_ns: int, timeout_ns: int, now_ns: int) -> None:
    motion.aided_ns, motion.aided_timeout_ns = stamp_ns, timeout_ns
    advance(motion, now_ns)


@kernel
def advance(motion: MotionMode, now_ns: int) -> None:
    motion.mode = mode_at(motion, now_ns)


@kernel
def mode_at(motion: MotionMode, stamp_ns: int) -> int:
    without_contact_ns = stamp_ns - motion.contact_ns
    if without_contact_ns <= CONTACT_TIMEOUT_NS:
        return CONTACT
    if stamp_ns - motion.aided_ns <= motion.aided_timeout_ns:
        return AIDED
    return FLIGHT if without_contact_ns <= LONGEST_FLIGHT_NS else UNSUPPORTED

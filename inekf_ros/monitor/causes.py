"""Words the monitor's lasting faults as findings that name their likely cause."""

from collections.abc import Iterator

from inekf_ros.monitor import status
from inekf_ros.monitor.monitor import Monitor

_LASTING = 0.7  # s; a stale input that recovers sooner shows only in the status
_RESIDUAL_LASTING = 0.15  # s; a residual is already a mean over a longer time
_MISSED_LASTING = 2.0  # s; a wrong mounting gives the same symptom for a moment
_BIAS_SETTLING = 4.0  # s after a residual, by which the filter has estimated a new bias
_BIAS_STEP = 0.01  # rad/s; the estimate of a sound gyroscope's bias moves less


def stale_inputs(monitor: Monitor, reports_silence: bool) -> Iterator[tuple[str, str]]:
    longest = monitor.faults.longest.tolist()
    if longest[status.IMU_STALE] > _LASTING:
        yield (
            "imu-frozen",
            "The IMU, or one of its axes, gave no new value while the robot moved. The sensor is "
            "dead, or its driver repeats an old reading. Check the sensor and its link.",
        )
    if longest[status.JOINTS_FROZEN] > _LASTING:
        yield (
            "joints-frozen",
            "Joint positions stayed exactly the same under new stamps while the robot moved. "
            "Check the encoders, their bus, and whether the driver repeats old readings.",
        )
    for kind, name in (status.JOINTS_SILENT, "joint"), (status.CONTACTS_SILENT, "contact"):
        if reports_silence and longest[kind] > _LASTING:
            yield (
                "silent-input",
                f"The {name} samples ceased while the IMU's went on. Check their driver.",
            )


def contradictions(monitor: Monitor, finished: bool) -> Iterator[tuple[str, str]]:
    """At most one, since each of these causes also gives the symptoms of those after it."""
    longest, history = monitor.faults.longest.tolist(), monitor.consistency.history
    tilt, yaw = longest[status.TILT_RESIDUAL], longest[status.YAW_RESIDUAL]
    acceleration = longest[status.ACCELERATION_RESIDUAL]
    lasts = max(tilt, yaw, acceleration) > _RESIDUAL_LASTING
    is_settled = finished or history.since_residual > _BIAS_SETTLING
    if longest[status.TIME_SCALE] > _LASTING:
        yield (
            "time-scale",
            "The gyroscope turns by a steady factor more or less than the feet do. Most likely "
            "the stamps run at the wrong rate, as when a slow simulator stamps with the wall "
            "clock: stamp with the simulated time. Otherwise check imu.gyroscope_scale and the "
            "joints' units, signs and order: `inekf init` does that from a bag.",
        )
    elif longest[status.FOOT_RESIDUAL] > _LASTING:
        yield (
            "legs-disagree",
            "By the IMU, even the slowest foot slides all the time. Unless the robot is on "
            "ice, check imu.rpy, the order and signs of joints and contacts, and the stamps: "
            "`inekf init` does that from a bag.",
        )
    elif longest[status.ODD_FOOT] > _LASTING:
        yield (
            "foot-slips",
            "By the IMU, a foot slips during nearly all of its stance. Check the signs and zeros "
            "of that leg's joints, and its contact signal: `inekf init` does that from a bag.",
        )
    elif longest[status.MISSED_ACCELERATION] > _MISSED_LASTING:
        yield (
            "accelerometer-model",
            "The legs show accelerations that the accelerometer does not. A simulated one may "
            "give gravity alone, or be stamped with the wall clock. Publish the whole specific "
            "force at the IMU (REP 145), stamped with the simulated time.",
        )
    elif is_settled and (lasts or history.bias_step > 2.0 * _BIAS_STEP):
        is_gyroscope = history.bias_step > _BIAS_STEP or yaw > _RESIDUAL_LASTING
        if is_gyroscope and acceleration < _RESIDUAL_LASTING:
            yield (
                "gyroscope-bias",
                "The gyroscope's bias has changed far faster than its random walk allows, and was "
                "estimated anew. The heading has an error from that time. Check the IMU's "
                "temperature and mounting. In a simulator, check the stamps, and that the "
                "accelerometer has the term ω × v.",
            )
        else:
            yield (
                "accelerometer-model",
                "The accelerometer disagreed with the legs for a time. A simulated one may lack "
                "the centripetal term ω × v, or be stamped with the wall clock. On a robot, the "
                "bias of the accelerometer or the gyroscope may have stepped, or the floor may "
                "have accelerated, as in a lift.",
            )

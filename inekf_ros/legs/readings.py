"""Passes the synchronised samples of joints and contacts to the feet."""

import math

from inekf_ros.core.state import State
from inekf_ros.kernels.jit import kernel
from inekf_ros.legs import signals, stance
from inekf_ros.legs.feet import Legs
from inekf_ros.sync import joints, queue
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.streams import LONGEST_WAIT_NS, SIMULTANEOUS_NS, Stream
from inekf_ros.sync.synchroniser import Synchroniser

_TOLERATED_LATENESS_NS = 3_000_000  # behind the filter; a foot moves too little in this to matter


@kernel
def next_reading(
    sync: Synchroniser, legs: Legs, state: State, began_ns: int, from_ns: int, to_ns: int
) -> int:
    """Take samples until some foot has new positions of all its joints, and mark those `fresh`.

    Returns the stamp of that reading, or NEVER if there is none up to ``to_ns``. The filter began
    at ``began_ns``, and is at ``from_ns``. The returned stamp lacks the estimated time offset.
    """
    stream, shift_ns = sync.joints, sync.joints.status.shift_ns
    began_ns, from_ns, to_ns = began_ns - shift_ns, from_ns - shift_ns, to_ns - shift_ns
    while queue.due(stream.queue, to_ns):
        stamp_ns = joints.take(stream, legs.joints)
        if queue.due(stream.queue, min(stamp_ns + SIMULTANEOUS_NS, to_ns)):
            continue
        if stamp_ns < from_ns - _TOLERATED_LATENESS_NS:
            stream.status.late += stamp_ns > began_ns
        elif _mark_fresh_feet(stream, legs, stamp_ns):
            _take_contacts(sync.contacts, legs, stamp_ns + SIMULTANEOUS_NS)
            return stamp_ns
        elif len(legs.joints.rates):  # a waist moves the base
            stance.place(legs, state)
    _take_contacts(sync.contacts, legs, to_ns)
    return NEVER


@kernel
def _take_contacts(stream: Stream, legs: Legs, until_ns: int) -> None:
    while queue.due(stream.queue, until_ns):
        stamp_ns, values = queue.sample(stream.queue, 0)
        for i in range(len(stream.used_ns)):
            if not math.isnan(values[i]) and stamp_ns > stream.used_ns[i]:
                stream.used_ns[i] = stamp_ns
                signals.sense(legs, legs.feet[i], float(values[i]), stamp_ns)
        queue.pop(stream.queue)


@kernel
def _mark_fresh_feet(stream: Stream, legs: Legs, now_ns: int) -> bool:
    any_fresh, least_ns = False, 0
    if legs.model.adapts_noise and legs.body.period < legs.constants.least_interval:
        least_ns = int(legs.constants.least_interval * 1e9)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        since_ns = max(foot.measured_ns, now_ns - LONGEST_WAIT_NS)
        fresh = now_ns - foot.measured_ns >= least_ns and not foot.frozen
        for j in legs.joints_of_foot[i]:
            if j >= 0 and stream.used_ns[j] <= since_ns:
                fresh = False
        foot.fresh = fresh
        any_fresh |= fresh
    return any_fresh

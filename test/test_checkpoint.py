"""A checkpoint saves all mutable state, or refuses what it cannot save."""

import io
from collections import Counter, deque
from types import SimpleNamespace

import aided
import numpy as np
import pytest

from inekf_ros import Estimator, load_config
from inekf_ros.aiding.external_velocity import ExternalVelocity
from inekf_ros.estimator.aided.checkpoint import Checkpointer


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Slotted:
    __slots__ = ("count",)


def test_nested_state_is_restored_in_place_as_often_as_needed():
    shared, table = np.zeros(3), np.zeros((4, 4))
    inner = Plain(ids={1}, recent=deque([1], 2), counts=Counter(a=1), array=shared)
    root = Plain(items=[inner], by_id={7: ([0], shared)}, number=1)
    inner.parent = root
    checkpointer = Checkpointer([root, table[:, ::2]])
    snapshot = checkpointer.save()
    for _ in range(2):
        inner.ids.add(2)
        inner.recent.extend([2, 3])
        inner.counts["a"] += 1
        root.by_id[7][0].append(1)
        shared += 1.0
        table += 1.0
        root.items.clear()
        root.by_id, root.number, root.added = {}, 2, True
        checkpointer.restore(snapshot)
        assert root.items == [inner] and root.number == 1 and not hasattr(root, "added")
        assert (inner.ids, list(inner.recent), inner.counts) == ({1}, [1], {"a": 1})
        assert root.by_id[7][0] == [0] and root.by_id[7][1] is inner.array is shared
        assert not shared.any() and not table[:, ::2].any()


def test_a_class_and_its_bases_mark_what_is_not_rewound_or_immutable():
    class Base(Plain):
        not_rewound = ("received",)

    class Derived(Base):
        not_rewound = ("file",)
        immutable = ("model",)

    root = Derived(received=0, file=io.StringIO(), model=abs, used=0)
    checkpointer = Checkpointer([root])
    snapshot = checkpointer.save()
    root.received, root.model, root.used = 5, round, 5
    checkpointer.restore(snapshot)
    assert (root.received, root.model, root.used) == (5, abs, 0) and root.file.writable()


@pytest.mark.parametrize(
    "opaque",
    [
        iter([1]),
        (k for k in range(3)),
        {}.get,
        lambda: 0,
        io.StringIO(),
        bytearray(1),
        Slotted(),
        SimpleNamespace,
        np.random.default_rng(0),
        np.array([[], None], object),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_saved_is_refused_by_name(opaque):
    with pytest.raises(TypeError, match=f"{type(opaque).__name__}.*not_rewound"):
        Checkpointer([Plain(nested=[{"key": (opaque,)}])])


def test_a_list_that_a_sensor_keeps_is_rewound_for_a_late_measurement(monkeypatch):
    update, logs = ExternalVelocity.update, []

    def logging_update(self, predicted, reading):
        logs[:] = [vars(self).setdefault("log", Plain(stamps=[]))]
        self.log.stamps.append(predicted.stamp_ns)
        update(self, predicted, reading)

    monkeypatch.setattr(ExternalVelocity, "update", logging_update)
    stamp_ns = np.arange(1, 200) * 10**7
    imu = aided.imu_calls(stamp_ns, np.zeros((199, 3)), np.tile([0, 0, 9.81], (199, 1)))
    stamps = stamp_ns[110:190:10].tolist()
    shuffled = [("add_external_velocity", (stamps[k], (0, 0, 0))) for k in (3, 7, 1, 0, 6, 2, 5, 4)]
    aided.run(load_config({"external_velocity.topic": "wheels"}), imu + shuffled)
    assert logs[0].stamps == stamps


def test_a_sensor_that_cannot_be_saved_fails_at_construction(monkeypatch):
    restart = ExternalVelocity.restart

    def restart_with_generator(self):
        self.rng = np.random.default_rng(0)
        restart(self)

    monkeypatch.setattr(ExternalVelocity, "restart", restart_with_generator)
    with pytest.raises(TypeError, match="Generator"):
        Estimator(load_config({"external_velocity.topic": "wheels"}))

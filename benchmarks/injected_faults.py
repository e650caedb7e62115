"""Inject a driver's typical faults into what `inekf init` has read from a bag."""

from dataclasses import replace

from scipy.spatial.transform import Rotation

from inekf_ros.messages.vendors import conventions_of


def edited(recording, topic, edit):
    excerpts = [excerpt | {topic: edit(excerpt[topic])} for excerpt in recording.excerpts]
    return replace(recording, excerpts=excerpts)


def with_columns(recording, topic, paths, edit):
    def edit_fields(series):
        return replace(series, fields=series.fields | {p: edit(series.fields[p]) for p in paths})

    return edited(recording, topic, edit_fields)


def rotated(recording, config, axis, degrees):
    """With the IMU rotated about one of its own axes."""
    R, imu = Rotation.from_euler(axis, degrees, degrees=True).as_matrix(), config.imu.topic

    def turn(columns):
        values = R.T @ [column.values for column in columns.values()]
        return {i: column._replace(values=values[i]) for i, column in columns.items()}

    return with_columns(recording, imu, recording.candidates[imu].imu, turn)


def flipped(recording, config, joint):
    candidate = recording.candidates[config.joints.topic]
    names = conventions_of(candidate.schema).joint_names
    label = names.index(joint) if names else joint

    def flip(columns):
        return {k: c._replace(values=-c.values) if k == label else c for k, c in columns.items()}

    return with_columns(recording, config.joints.topic, candidate.joints, flip)


def late(recording, topics, ms):
    def delay(series):
        name = "stamp_ns" if series.stamp_ns.any() else "arrival_ns"
        return replace(series, **{name: getattr(series, name) + ms * 10**6})

    for topic in topics:
        recording = edited(recording, topic, delay)
    return recording


def swapped(recording, config):
    """With left and right contacts swapped; they are neighbours in every list of feet."""
    first, *others = config.contacts.topics
    if others:
        excerpts = [e | {first: e[others[0]], others[0]: e[first]} for e in recording.excerpts]
        return replace(recording, excerpts=excerpts)

    def swap(columns):
        return {label: [*columns.values()][i ^ 1] for i, label in enumerate(columns)}

    path = config.contacts.field or conventions_of(recording.candidates[first].schema).contacts
    return with_columns(recording, first, [path], swap)


def unnamed(recording, config, names):
    """With the joints in this order, without their names."""
    candidate = recording.candidates[config.joints.topic]
    usual = conventions_of(candidate.schema).joint_names
    labels = [usual.index(name) if usual else name for name in names]

    def reorder(columns):
        return {i: columns[label] for i, label in enumerate(labels) if label in columns}

    return with_columns(recording, config.joints.topic, candidate.joints, reorder)


def misnamed(recording, config, source_of):
    """With each joint's name on the values of the joint ``source_of[name]``."""
    candidate = recording.candidates[config.joints.topic]

    def exchange(columns):
        return {name: columns[source_of.get(name, name)] for name in columns}

    return with_columns(recording, config.joints.topic, candidate.joints, exchange)

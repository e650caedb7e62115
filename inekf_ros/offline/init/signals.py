"""Find every signal in a recording that has one value per foot, and so may show contact."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from inekf_ros.lie.arrays import rotate
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.init.excerpts import BagExcerpts, Label
from inekf_ros.offline.init.names import family, legs_by_name
from inekf_ros.offline.init.streams import TopicTrial


@dataclass(frozen=True, eq=False)
class ContactSignal:
    source: str  # as `contacts.source`
    values: np.ndarray  # by window, time and entry
    named_legs: list[int] | None  # the leg that each entry is named after
    topics: tuple[str, ...] = ()
    field: str = ""
    names: tuple[str, ...] = ()  # the entries' names as the filter reads them, including non-feet
    is_usual_field: bool = True
    skipped: int = 0  # values in the array before the feet's

    def __str__(self) -> str:
        return f"{' and '.join(self.topics)} ({self.field})" if self.topics else self.source


@dataclass(frozen=True)
class ContactSensors:
    """The contact sensors of a recording, sampled in the windows of a trial."""

    recording: BagExcerpts
    trial: TopicTrial
    offset: float  # s, to add to their stamps

    def signals(self, given: Sequence[str]) -> Iterator[ContactSignal]:
        """The candidate signals. If ``given`` has absolute topic names, only those are read."""
        count = len(self.trial.problem.legs)
        families: dict[tuple, list[str]] = defaultdict(list)
        for topic, candidate in self.recording.candidates.items():
            for path in candidate.contacts if topic in given or not given else ():
                for key in (family(topic), None):
                    families[candidate.schema.name, path, key].append(topic)
                if len(given) <= 1 and count > 1:
                    yield from self._for_all_feet(topic, path)
        groups = {(key[1], *topics) for key, topics in families.items() if len(topics) == count}
        for path, *topics in sorted(groups):
            yield self._one_for_each_foot(tuple(given or topics), path)

    def _for_all_feet(self, topic: str, path: str) -> Iterator[ContactSignal]:
        legs, schema = self.trial.problem.legs, self.recording.candidates[topic].schema
        conventions, feet = conventions_of(schema), [leg.foot for leg in legs]
        labels = self.recording.labels(topic, path)
        names = tuple(unprefixed(label, feet) for label in labels if isinstance(label, str))
        if {*feet} <= {*names}:
            labels = [label for label, name in zip(labels, names, strict=False) if name in feet]
        elif len(labels) > len(legs) and self._ends_with_feet(topic, path, labels):
            source, values = self._read(topic, path, last := labels[-len(legs) :])
            named_legs = legs_by_name([*map(str, last)], legs)
            skipped = len(labels) - len(legs)
            yield ContactSignal(source, values, named_legs, (topic,), path, (), False, skipped)
        if len(labels) == len(legs) and any(step.is_array for step in schema.resolve(path)):
            hints = [name for name in names if name in feet or len(names) == len(feet)]
            named_legs = legs_by_name(hints or conventions.foot_names, legs)
            names = names or (
                conventions.foot_names if {*feet} <= {*conventions.foot_names} else ()
            )
            source, values = self._read(topic, path, labels)
            yield ContactSignal(
                source, values, named_legs, (topic,), path, names, path == conventions.contacts
            )

    def _ends_with_feet(self, topic: str, path: str, labels: list[Label]) -> bool:
        """Whether a joint message's array ends with values that are not joints, but may be feet."""
        trial, joints = self.trial, self.recording.candidates[self.trial.joints]
        if topic != trial.joints_topic or path not in joints.joints:
            return False
        last = trial.fit.hypothesis.names[len(labels) - len(trial.problem.legs) :]
        return len(labels) != len(trial.labels) or trial.problem.model.joints.keys().isdisjoint(
            last
        )

    def _one_for_each_foot(self, topics: tuple[str, ...], path: str) -> ContactSignal:
        recording, legs = self.recording, self.trial.problem.legs
        read = [self._read(topic, path, recording.labels(topic, path)) for topic in topics]
        source = "force" if any(source == "force" for source, _ in read) else "flag"
        values = np.stack([points.sum(axis=2) for _, points in read], axis=2)
        named_legs = legs_by_name(topics, legs) or legs_by_name(
            [*map(recording.frame, topics)], legs
        )
        is_usual = path == conventions_of(recording.candidates[topics[0]].schema).contacts
        return ContactSignal(source, values, named_legs, topics, path, (), is_usual)

    def _read(self, topic: str, path: str, labels: list[Label]) -> tuple[str, np.ndarray]:
        """The kind of source, "flag" or "force", and the values."""
        schema, windows = self.recording.candidates[topic].schema, self.trial.problem.windows
        conventions, shift = conventions_of(schema), self.trial.fit.hypothesis.offset - self.offset
        values = np.nan_to_num(windows.sample(topic, path, labels, "contacts", shift))
        if conventions.silent_when_lifted:
            values *= windows.has_message(topic, shift)[..., None]
        if conventions.contact_made is not None and path == conventions.contacts:
            return "flag", 1.0 * (values.round() == conventions.contact_made)
        if schema.resolve(path)[-1].field.type in schema.types:  # a list of contacts
            return "flag", np.minimum(values, 1)
        raw = self.recording.values(topic, path, labels)
        return "flag" if np.all((raw >= 0) & (raw <= 1)) else "force", values


def proprioceptive_signals(recording: BagExcerpts, trial: TopicTrial) -> Iterator[ContactSignal]:
    """Signals that need no contact sensor: force from joint efforts, and spring deflection."""
    problem, hypothesis, base = trial.problem, trial.fit.hypothesis, trial.problem.base
    legs, own = problem.legs, list(range(len(problem.legs)))
    for path in recording.candidates[trial.joints].joints[1:]:
        labels = recording.labels(trial.joints, path)
        if 0 in labels and len(labels) != len(trial.labels):  # the filter ignores such efforts
            continue
        efforts = problem.windows.sample(trial.joints, path, trial.labels, "joints")
        up, forces = problem.up(hypothesis, base), []
        for leg in legs:
            J = problem.pose(hypothesis, base, leg.foot).J_linear[..., -len(leg.joints) :]
            projected = rotate(
                J, efforts[..., [hypothesis.names.index(name) for name in leg.joints]]
            )
            damped = J @ J.swapaxes(-1, -2) + 1e-4 * np.eye(3)
            forces.append(
                -np.sum(np.linalg.solve(damped, projected[..., None])[..., 0] * up, axis=-1)
            )
        if np.isfinite(forces).all() and np.any(forces):
            yield ContactSignal("effort", np.stack(forces, axis=2), own)
    springs = [[n for n in leg.joints if problem.model.joints[n].passive] for leg in legs]
    if all(0 < len(names) < len(leg.joints) for names, leg in zip(springs, legs, strict=True)):
        indices = [hypothesis.names.index(names[0]) for names in springs]
        yield ContactSignal("spring", np.abs(problem.positions[..., indices]), own)

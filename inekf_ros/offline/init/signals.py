"""Every signal in a recording that has one value for each foot."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from inekf_ros.messages.sensors import unprefixed
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.init.excerpts import Label, Recording
from inekf_ros.offline.init.names import claimed_legs, family
from inekf_ros.offline.init.streams import Trial
from inekf_ros.sim.curves import rotate


@dataclass(frozen=True, eq=False)
class Signal:
    source: str  # as `contacts.source`
    values: np.ndarray  # by window, time and entry
    claims: list[int] | None  # the leg that each entry is named after
    topics: tuple[str, ...] = ()
    field: str = ""
    names: tuple[str, ...] = ()  # as the filter would read them; all, if there are more than feet
    is_usual_field: bool = True

    def __str__(self) -> str:
        return f"{' and '.join(self.topics)} ({self.field})" if self.topics else self.source


@dataclass(frozen=True)
class ContactSensors:
    """The contact sensors of a recording, read in the windows of a trial."""

    recording: Recording
    trial: Trial
    offset: float  # s, to add to their stamps

    def signals(self, given: Sequence[str]) -> Iterator[Signal]:
        """``given`` are the absolute names of the only topics to read, if there are any."""
        count = len(self.trial.agreement.legs)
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

    def _for_all_feet(self, topic: str, path: str) -> Iterator[Signal]:
        legs, schema = self.trial.agreement.legs, self.recording.candidates[topic].schema
        facts, feet = facts_of(schema), [leg.foot for leg in legs]
        labels = self.recording.labels(topic, path)
        names = tuple(unprefixed(label, feet) for label in labels if isinstance(label, str))
        if {*feet} <= {*names}:
            labels = [label for label, name in zip(labels, names, strict=False) if name in feet]
        if len(labels) == len(legs) and any(step.is_array for step in schema.resolve(path)):
            hints = [name for name in names if name in feet or len(names) == len(feet)]
            claims = claimed_legs(hints or facts.foot_names, legs)
            names = names or (facts.foot_names if {*feet} <= {*facts.foot_names} else ())
            source, values = self._read(topic, path, labels)
            yield Signal(source, values, claims, (topic,), path, names, path == facts.contacts)

    def _one_for_each_foot(self, topics: tuple[str, ...], path: str) -> Signal:
        recording, legs = self.recording, self.trial.agreement.legs
        read = [self._read(topic, path, recording.labels(topic, path)) for topic in topics]
        source = "force" if any(source == "force" for source, _ in read) else "flag"
        values = np.stack([points.sum(axis=2) for _, points in read], axis=2)
        claims = claimed_legs(topics, legs) or claimed_legs([*map(recording.frame, topics)], legs)
        is_usual = path == facts_of(recording.candidates[topics[0]].schema).contacts
        return Signal(source, values, claims, topics, path, (), is_usual)

    def _read(self, topic: str, path: str, labels: list[Label]) -> tuple[str, np.ndarray]:
        """Whether the values are flags or forces, and the values."""
        schema, windows = self.recording.candidates[topic].schema, self.trial.agreement.windows
        facts, shift = facts_of(schema), self.trial.fit.setup.offset - self.offset
        values = np.nan_to_num(windows.sample(topic, path, labels, "contacts", shift))
        if facts.silent_when_lifted:
            values *= windows.heard(topic, shift)[..., None]
        if facts.contact_made is not None and path == facts.contacts:
            return "flag", 1.0 * (values.round() == facts.contact_made)
        if schema.resolve(path)[-1].field.type in schema.types:  # a list of contacts
            return "flag", np.minimum(values, 1)
        raw = self.recording.values(topic, path, labels)
        return "flag" if np.all((raw >= 0) & (raw <= 1)) else "force", values


def in_the_legs(recording: Recording, trial: Trial) -> Iterator[Signal]:
    """The ground's force by the joints' efforts, and how far springs give."""
    agreement, setup, base = trial.agreement, trial.fit.setup, trial.agreement.base
    legs, own = agreement.legs, list(range(len(agreement.legs)))
    for path in recording.candidates[trial.joints].joints[1:]:
        efforts = agreement.windows.sample(trial.joints, path, trial.labels, "joints")
        up, forces = agreement.up(setup, base), []
        for leg in legs:
            J = agreement.pose(setup, base, leg.foot).J_linear[..., -len(leg.joints) :]
            pull = rotate(J, efforts[..., [setup.names.index(name) for name in leg.joints]])
            damped = J @ J.swapaxes(-1, -2) + 1e-4 * np.eye(3)
            forces.append(-np.sum(np.linalg.solve(damped, pull[..., None])[..., 0] * up, axis=-1))
        if np.isfinite(forces).all() and np.any(forces):
            yield Signal("effort", np.stack(forces, axis=2), own)
    springs = [[n for n in leg.joints if agreement.model.joints[n].passive] for leg in legs]
    if all(0 < len(names) < len(leg.joints) for names, leg in zip(springs, legs, strict=True)):
        places = [setup.names.index(names[0]) for names in springs]
        yield Signal("spring", np.abs(agreement.positions[..., places]), own)

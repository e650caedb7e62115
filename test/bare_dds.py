"""A robot that, like a Unitree, is a Cyclone DDS program and no ROS node. It uses only loopback."""

import os
from functools import cache

from cyclonedds.core import Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.topic import Topic

from inekf_ros.messages.schema import Schema, message_class

_LOOPBACK = """<CycloneDDS><Domain>
  <General>
    <Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>
    <AllowMulticast>false</AllowMulticast>
  </General>
  <Discovery>
    <ParticipantIndex>auto</ParticipantIndex><Peers><Peer address="127.0.0.1"/></Peers>
    <SPDPInterval>200 ms</SPDPInterval>
  </Discovery>
</Domain></CycloneDDS>"""


class BareRobot:
    def __init__(self):
        domain_id = int(os.environ["ROS_DOMAIN_ID"])
        self._domain = Domain(domain_id, _LOOPBACK)
        self._participant, self._types = DomainParticipant(domain_id), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._domain.__del__()  # the binding has no other way to delete its entities now

    def writer(self, dds_topic, type_name):
        """With the default QoS of a DDS writer, as in Unitree's SDK."""
        topic = Topic(self._participant, dds_topic, self._type(type_name))
        return DataWriter(self._participant, topic, Qos(Policy.DataRepresentation(True, False)))

    def message(self, type_name, **values):
        """Zeros but for ``values``."""

        def zero(field):
            return self.message(field.type) if "/" in field.type else 0

        fields = {
            field.name: [zero(field)] * field.length if field.length else zero(field)
            for field in _fields(type_name)
            if field.name not in values
        }
        return self._type(type_name)(**fields, **values)

    def _type(self, type_name):
        if type_name not in self._types:
            fields = {}
            for field in _fields(type_name):
                kind = self._type(field.type) if "/" in field.type else getattr(types, field.type)
                fields[field.name] = types.array[kind, field.length] if field.length else kind
            package, _, name = type_name.split("/")
            self._types[type_name] = make_idl_struct(name, f"{package}.msg.dds_.{name}_", fields)
        return self._types[type_name]


@cache
def _fields(type_name):
    return Schema.from_class(message_class(type_name)).types[type_name]

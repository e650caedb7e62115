"""Lets Fast DDS hold the messages that arrive while the node's process does not run.

Between processes of one computer it uses shared memory, whose queue holds 512 messages of all
topics together. The kernel's buffer of a UDP socket can be far larger, and keeps their order too.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile

_BUFFER = 4 * 2**20  # bytes; Linux doubles it, and counts 1 to 2 kB for each small message
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_OTHER_SETTINGS = ("FASTDDS_BUILTIN_TRANSPORTS", "ROS_DISCOVERY_SERVER", "ROS2_EASY_MODE")
_PROFILE_FILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")
_PROFILE = f"""<?xml version="1.0"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors><transport_descriptor>
    <transport_id>inekf_udp</transport_id><type>UDPv4</type>
    <receiveBufferSize>{_BUFFER}</receiveBufferSize>
  </transport_descriptor></transport_descriptors>
  <participant profile_name="inekf" is_default_profile="true"><rtps>
    <userTransports><transport_id>inekf_udp</transport_id></userTransports>
    <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
  </rtps></participant>
</profiles>
"""
_ANNOUNCING_PROFILE = """<?xml version="1.0"?>
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="inekf" is_default_profile="true"><rtps><builtin><discovery_config>
    <leaseAnnouncement><sec>0</sec><nanosec>200000000</nanosec></leaseAnnouncement>
  </discovery_config></builtin></rtps></participant>
</profiles>
"""


def can_enlarge_buffer() -> bool:
    """Only if the kernel allows it, and the user has not configured the transports."""
    if _is_configured() or os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        return False
    try:
        return int(Path("/proc/sys/net/core/rmem_max").read_text()) >= _BUFFER
    except (OSError, ValueError):
        return False


def large_receive_buffer() -> AbstractContextManager[None]:
    """For the first node that is created inside. Other middlewares ignore it."""
    return _default_profile(_PROFILE) if can_enlarge_buffer() else nullcontext()


def frequent_announcements() -> AbstractContextManager[None]:
    """Likewise. On loopback, a later node may find it only by these, which usually take 3 s."""
    return nullcontext() if _is_configured() else _default_profile(_ANNOUNCING_PROFILE)


def _is_configured() -> bool:
    variables = _PROFILE_VARIABLES + _OTHER_SETTINGS
    return any(map(os.environ.get, variables)) or any(map(os.path.exists, _PROFILE_FILES))


@contextmanager
def _default_profile(xml: str) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):  # no folder is writable
            file = stack.enter_context(NamedTemporaryFile("w", suffix=".xml"))
            file.write(xml)
            file.flush()
            for name in _PROFILE_VARIABLES:
                os.environ[name] = file.name
                stack.callback(os.environ.pop, name)
        yield

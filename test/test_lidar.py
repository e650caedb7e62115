"""Deskewing of known points, from a base with an analytic motion, in each maker's format."""

import numpy as np
import pytest
from bag_writing import ROS2, cdr, message
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation
from vendor_types import described_schema

from inekf_ros import load_config
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.extrinsics import ExtrinsicsResolver
from inekf_ros.messages.mapping import Mapping
from inekf_ros.messages.odometry import OdometryListener
from inekf_ros.perception.voxels import VoxelMap

CLOUD, ODOMETRY = "sensor_msgs/msg/PointCloud2", "nav_msgs/msg/Odometry"
EPOCH = 1_700_000_000
POINTS = np.random.default_rng(0).uniform(-10, 10, (200, 3))  # in odom
SWEEP = np.linspace(0, 0.1, len(POINTS))
XYZ, RPY = (0.2, 0.0, 0.1), (0.0, 0.3, 1.0)
URDF = """<robot><link name="base_link"/><link name="lidar"/><joint name="neck" type="{}">
    <parent link="base_link"/><child link="lidar"/><origin xyz="0.2 0 0.1" rpy="0 0.3 1"/>
    </joint></robot>"""
# The header's time after the first point's, and the time field from seconds after the header.
MAKERS = {
    "velodyne": (0.0, "time", lambda t, _: t.astype("f4")),
    "velodyne, stamped last": (0.1, "time", lambda t, _: t.astype("f4")),
    "in milliseconds": (0.0, "time", lambda t, _: (t * 1e3).astype("f4")),
    "in microseconds": (0.0, "time", lambda t, _: (t * 1e6).astype("f4")),
    "robosense, stamped last": (0.1, "timestamp", lambda t, stamp: stamp + t),
    "ouster": (0.0, "t", lambda t, _: (t * 1e9).astype("u4")),
    "hesai": (0.0, "timestamp", lambda t, stamp: stamp + t),
    "hesai, on its own clock": (0.0, "timestamp", lambda t, _: 5000 + t),
    "livox": (0.0, "timestamp", lambda t, stamp: (stamp + t) * 1e9),
    "livox, converted": (0.0, "offset_time", lambda t, _: (t * 1e9).astype("u4")),
}


def base(t):
    return np.column_stack([t, np.sin(3 * t), 0.3 + 0 * t]), Rotation.from_euler(
        "ZYX", np.column_stack([2.5 + 2 * t, 0.1 * np.sin(9 * t), 0.2 * t])
    )


def seen(t):
    position, attitude = base(t)
    return (
        Rotation.from_euler("xyz", RPY).inv().apply(attitude.inv().apply(POINTS - position) - XYZ)
    )


def time(t, epoch=EPOCH):
    seconds, nanoseconds = divmod(epoch * 10**9 + round(t * 1e9), 10**9)
    return message("builtin_interfaces/msg/Time", sec=seconds, nanosec=nanoseconds)


def scan(start, maker="velodyne", epoch=EPOCH, corrupt=lambda fields: None, offset=0):
    delay, name, field = MAKERS[maker]
    fields = dict(zip("xyz", seen(start + SWEEP).T.astype("f4"), strict=True))
    fields |= {"intensity": np.arange(200, dtype="u1")}
    fields |= {name: field(SWEEP - delay, epoch + start + delay)}
    corrupt(fields)
    rows = np.rec.fromarrays(fields.values(), names=list(fields))
    kinds = {"uint8": 2, "uint32": 6, "float32": 7, "float64": 8}
    layout = [
        message("sensor_msgs/msg/PointField", name=n, offset=at, datatype=kinds[kind.name], count=1)
        for n, (kind, at) in rows.dtype.fields.items()
    ]
    sizes = {"height": 1, "width": len(rows), "point_step": rows.itemsize}
    header = {"header__stamp": time(start + delay + offset, epoch), "header__frame_id": "lidar"}
    return cdr(CLOUD, fields=layout, data=np.frombuffer(rows, "u1"), **sizes, **header)


class Mapper:
    def __init__(self, keys=None, joint=None, schema=None, knows_sending=False):
        keys = {"xyz": XYZ, "rpy": RPY} if keys is None else keys
        config, self.clouds = load_config({"lidar": {"topic": "points", **keys}}), []
        extrinsics = ExtrinsicsResolver(config, joint and parse_urdf(URDF.format(joint)))
        sent_ns = (lambda _: round(self.sent * 1e9)) if knows_sending else None
        self.stage = Mapping(config, extrinsics, lambda _, c: self.clouds.append(c), sent_ns)
        self._read = self.stage.reader("points", schema or described_schema(CLOUD, ROS2.fielddefs))

    def read(self, data, arrival=0.0):
        self._read(data, EPOCH * 10**9 + round(arrival * 1e9))

    def move(self, start, end, segment=0, epoch=EPOCH):
        t = np.arange(round(start * 200), round(end * 200)) / 200
        position, attitude = base(t)
        signs = np.where(np.arange(len(t)) % 3, 1, -1)[:, None]
        stamps_ns = epoch * 10**9 + (t * 1e9).round().astype(int)
        self.stage.add_odometry(segment, stamps_ns, np.c_[position, signs * attitude.as_quat()])

    def error(self, index=-1, name="intensity"):
        cloud = self.clouds[index]
        return np.abs(np.c_[cloud["x"], cloud["y"], cloud["z"]] - POINTS[cloud[name]]).max()

    @property
    def codes(self):
        return [finding.code for finding in self.stage.findings]


@pytest.mark.parametrize("epoch", [EPOCH, 0])
@pytest.mark.parametrize("maker", MAKERS)
def test_each_point_is_deskewed_whether_it_arrives_before_or_after_its_odometry(maker, epoch):
    mapper = Mapper()
    mapper.move(0, 0.55, epoch=epoch)
    mapper.read(scan(0.3, maker, epoch))
    mapper.read(scan(0.5, maker, epoch))
    assert len(mapper.clouds) == 1
    mapper.move(0.55, 0.7, epoch=epoch)
    assert max(mapper.error(0), mapper.error(1)) < 1e-3
    assert [len(cloud["x"]) for cloud in mapper.clouds] == [200, 200]
    assert not mapper.codes


@pytest.mark.parametrize("ros1", [False, True])
def test_livox_custom_messages(ros1):
    store, kind = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY), "l/msg/Custom"
    point = "uint32 offset_time;float32 x;float32 y;float32 z;uint8 reflectivity;uint8 a;uint8 b"
    whole = "std_msgs/Header header;uint64 timebase;uint32 n;uint8 id;uint8[3] rsvd;Point[] points"
    for text, name in ((point, "l/msg/Point"), (whole, kind)):
        store.register(get_types_from_msg(text.replace(";", "\n"), name))
    points = [
        store.types["l/msg/Point"](round(t * 1e9), *xyz, i, 0, 0)
        for i, (t, xyz) in enumerate(zip(SWEEP, seen(0.3 + SWEEP), strict=True))
    ]
    header = store.types["std_msgs/msg/Header"](*[0] * ros1, time(0.3), "lidar")
    content = store.types[kind](header, 0, 200, 0, np.zeros(3, "u1"), points)
    data = bytes((store.serialize_ros1 if ros1 else store.serialize_cdr)(content, kind))
    mapper = Mapper(schema=described_schema(kind, store.fielddefs, ros1))
    mapper.move(0, 1)
    mapper.read(data)
    assert mapper.error(name="reflectivity") < 1e-3
    mapper.read(data[:-5])
    assert mapper.codes == ["lidar-unreadable"]


def test_points_with_no_return_or_no_time_are_left_out():
    def corrupt(fields):
        fields["x"][:3], fields["timestamp"][3:6] = (np.nan, np.inf, 1e30), (np.nan, 0, 1e300)
        for values in fields.values():
            values[80:] = 0

    mapper = Mapper()
    mapper.move(0, 1)
    mapper.read(scan(0.3, "hesai", corrupt=corrupt))
    mapper.read(cdr(CLOUD))
    assert mapper.clouds[0]["intensity"].tolist() == list(range(6, 80))
    assert mapper.error() < 1e-3
    assert not mapper.codes


@pytest.mark.parametrize("corrupt", [lambda f: f.pop("time"), lambda f: f["time"].fill(0)])
def test_a_scan_without_point_times_is_not_deskewed(corrupt):
    mapper = Mapper()
    mapper.move(0, 1)
    mapper.read(scan(0.3, corrupt=corrupt))
    assert mapper.codes == ["lidar-no-time"]
    assert [mapper.clouds[0][axis][0] for axis in "xyz"] == pytest.approx(POINTS[0], abs=1e-3)
    assert mapper.error() > 1


@pytest.mark.parametrize(
    ("keys", "joint", "is_right", "codes"),
    [
        ({"frame": "lidar"}, "fixed", True, []),
        ({}, "fixed", True, []),
        ({"frame": "lidar"}, "revolute", True, ["lidar-frame"]),
        ({}, None, False, ["lidar-frame"]),
        ({"frame": "lidr"}, "fixed", None, ["lidar-frame"]),
    ],
)
def test_the_extrinsics_come_from_the_config_or_from_the_scans_frame(keys, joint, is_right, codes):
    mapper = Mapper(keys, joint)
    mapper.move(0, 1)
    mapper.read(scan(0.3))
    mapper.stage.finish()
    assert (mapper.error() < 1e-3 if mapper.clouds else None) == is_right
    assert mapper.codes == codes


def test_no_pose_is_interpolated_across_a_gap_or_a_reset():
    mapper = Mapper()
    mapper.move(0, 0.355)
    mapper.move(1, 2)
    mapper.read(scan(0.3))
    mapper.read(scan(0.6))
    assert [len(cloud["x"]) for cloud in mapper.clouds] == [100]
    mapper.read(scan(1.5))
    mapper.move(2, 3, segment=1)
    mapper.read(scan(1.98))
    assert mapper.error() < 1e-3
    assert (len(mapper.stage.map), len(mapper.stage.largest_map)) == (160, 200)
    assert mapper.codes == ["lidar-new-map"]


def walk_with_scans(mapper, offset, latency, scans=40):
    """Each scan arrives ``latency`` after its end, plus jitter, and is stamped ``offset`` later."""
    jitter, now = np.random.default_rng(0).exponential(0.003, scans), 0.0
    for k in range(scans):
        arrival = round((k / 10 + 0.1 + latency + jitter[k]) * 200 + 1) / 200
        mapper.move(now, now := arrival)
        mapper.sent = EPOCH + k / 10 + 0.1 + offset(k) + latency
        mapper.read(scan(k / 10, offset=offset(k)), arrival)
    mapper.move(now, now + 0.2)
    return mapper.stage.health()["lidar_time_offset_s"]


@pytest.mark.parametrize(
    ("offset", "said"),
    [(0.5, "ahead of"), (-3, "behind"), (3e8, "ahead of"), (50 - EPOCH, "behind")],
)
def test_the_offset_of_another_clock_is_found_and_no_scan_is_lost(offset, said):
    mapper = Mapper()
    assert walk_with_scans(mapper, lambda _: offset, 0.0) + offset == pytest.approx(0, abs=0.005)
    assert (mapper.codes, len(mapper.clouds)) == (["lidar-clock"], 40)
    assert said in mapper.stage.findings[0].message
    assert max(map(mapper.error, range(40))) < 0.15  # the base turns at 2 rad/s


def test_scans_that_arrive_before_any_odometry_wait_for_the_offset():
    mapper = Mapper()
    mapper.read(scan(0.01, offset=-1000))
    walk_with_scans(mapper, lambda _: -1000, 0.0, scans=12)
    assert len(mapper.clouds) == 13


@pytest.mark.parametrize("offset", [-0.6, -1000])
def test_the_time_of_sending_separates_the_drivers_latency_from_the_offset(offset):
    mapper = Mapper(knows_sending=True)
    assert walk_with_scans(mapper, lambda _: offset, 0.08) + offset == pytest.approx(0, abs=0.005)


def test_the_offset_follows_a_step_of_the_clock_and_ignores_one_wild_stamp():
    mapper = Mapper()
    assert walk_with_scans(mapper, lambda k: -900 if k < 20 else 77 * (k == 35), 0.0) == 0
    assert len(mapper.clouds) >= 38 and max(map(mapper.error, range(38))) < 0.15


@pytest.mark.parametrize("knows_sending", [False, True])
def test_latency_on_the_same_clock_is_not_removed(knows_sending):
    mapper = Mapper(knows_sending=knows_sending)
    assert walk_with_scans(mapper, lambda _: 0, 0.7) == 0
    assert max(map(mapper.error, range(40))) < 1e-3
    assert mapper.codes == ([] if knows_sending else ["lidar-clock"])


def test_a_given_offset_is_exact_at_any_size():
    mapper = Mapper({"xyz": XYZ, "rpy": RPY, "time_offset": 1e9})
    assert walk_with_scans(mapper, lambda _: -1e9, 0.05, scans=5) == 1e9
    assert mapper.error() < 1e-3 and not mapper.codes


def test_stamps_that_stand_still_give_no_offset():
    mapper = Mapper()
    assert walk_with_scans(mapper, lambda k: -500 - k / 10, 0.0, scans=140) == 0
    assert (mapper.codes, mapper.clouds) == (["lidar-clock"], [])


@pytest.mark.parametrize(
    ("age", "offset", "codes"), [(0.005, 0.0, ["lidar-clock"]), (0.005, -0.1, []), (0.0, 0.0, [])]
)
def test_a_scan_stamped_at_its_end_but_timed_from_its_start(age, offset, codes):
    mapper = Mapper({"xyz": XYZ, "rpy": RPY, "time_offset": offset})
    mapper.move(0, 4)
    for start in np.arange(1, 33) / 10:
        data = scan(
            start, "velodyne, stamped last", corrupt=lambda f: f.update(time=f["time"] + 0.1)
        )
        mapper.read(data, start + 0.1 + age)
    assert mapper.codes == codes
    assert all("time_offset to -0.100" in finding.message for finding in mapper.stage.findings)
    assert (mapper.error() < 1e-3) == bool(offset)


def test_the_map_keeps_each_voxels_mean_and_coarsens_to_stay_bounded():
    points, voxels = np.random.default_rng(1).uniform(-2, 2, (6000, 3)), VoxelMap(0.125, 1000)
    for part in np.split(points, 12):
        voxels.add(part, part[:, 0])
        assert len(voxels) <= 1000
    cells = {}
    for point in points:
        cells.setdefault(tuple(point // 0.5), []).append(point)
    rows = np.column_stack(list(voxels.cloud().values()))
    assert len(rows) == len(cells)
    for row in rows:
        assert row == pytest.approx(
            np.mean(cells[tuple(row[:3] // 0.5)], 0)[[0, 1, 2, 0]], abs=1e-5
        )


@pytest.mark.parametrize(
    ("t", "x", "variance", "is_new"),
    [
        (5.01, 2.01, 0.01, False),
        (7.0, 3.0, 0.5, False),  # an IMU dropout
        (5.3, 0.0, 0.01, True),
        (5.32, 0.01, 1e-8, True),  # and the first messages were lost
        (1.0, 2.0, 0.01, True),
    ],
)
def test_a_restart_of_odom_is_detected_from_its_messages(t, x, variance, is_new):
    listener = OdometryListener(described_schema(ODOMETRY, ROS2.fielddefs))
    for its_t, its_x, its_variance in (
        (5, 2, 0.01),
        (5, 2, 0.01),
        (6, np.nan, 0),
        (t, x, variance),
    ):
        pose = {"pose__pose__position__x": its_x, "pose__pose__orientation__w": 1.0}
        covariance = np.full(36, float(its_variance))
        listener.add(cdr(ODOMETRY, header__stamp=time(its_t), pose__covariance=covariance, **pose))
    runs = [(segment, len(stamps)) for segment, stamps, _ in listener.take()]
    assert runs == ([(0, 1), (1, 1)] if is_new else [(0, 2)])

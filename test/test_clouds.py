"""Point clouds against rosbags' serialiser, and PLY files against ones written by hand."""

import numpy as np
import pytest
from bag_writing import ROS2, cdr, message
from vendor_types import described_schema

from inekf_ros.errors import InekfError
from inekf_ros.messages.clouds import CLOUD_PATHS, cloud_reader, encode_cloud
from inekf_ros.messages.layout import DamagedMessage, layout_of
from inekf_ros.perception.ply import read_ply, write_ply

CLOUD = "sensor_msgs/msg/PointCloud2"


def read(data):
    schema = described_schema(CLOUD, ROS2.fielddefs)
    return cloud_reader(layout_of(schema, CLOUD_PATHS, data))(data)


def test_an_organised_padded_big_endian_cloud_is_read_and_a_short_one_refused():
    rows = np.zeros(2, [("points", [("x", ">f4"), ("ring", ">u2")], 3), ("padding", "u1", 5)])
    rows["points"]["x"], rows["points"]["ring"] = [[1, 2, 3], [4, 5, 6]], [[7], [300]]
    fields = [
        message("sensor_msgs/msg/PointField", name=name, offset=offset, datatype=kind, count=1)
        for name, offset, kind in [("x", 0, 7), ("ring", 4, 4), ("outside", 4, 8), ("odd", 0, 99)]
    ]
    sizes = {"height": 2, "width": 3, "point_step": 6, "row_step": 23, "is_bigendian": True}
    cloud = read(cdr(CLOUD, fields=fields, data=rows.view("u1"), **sizes))
    assert {name: values.tolist() for name, values in cloud.items()} == {
        "x": [1, 2, 3, 4, 5, 6],
        "ring": [7, 7, 7, 300, 300, 300],
    }
    with pytest.raises(DamagedMessage):
        read(cdr(CLOUD, fields=fields, data=rows.view("u1")[:40], **sizes))


@pytest.mark.parametrize("count", [0, 3])
def test_an_encoded_cloud_is_what_rosbags_reads(count):
    values = np.arange(count)
    cloud = {"x": values.astype(">f4"), "tag": values.astype("u1"), "time": values / 7}
    data = encode_cloud(5_000_000_007, "odom", cloud)
    decoded = ROS2.deserialize_cdr(data, CLOUD)
    assert (decoded.header.stamp.nanosec, decoded.header.frame_id) == (7, "odom")
    assert [(f.offset, f.datatype) for f in decoded.fields] == [(0, 7), (4, 2), (8, 8)]
    assert bytes(ROS2.serialize_cdr(decoded, CLOUD)) == data
    assert all(np.array_equal(values, cloud[name]) for name, values in read(data).items())


def test_ply_files(tmp_path):
    path = tmp_path / "map.ply"
    write_ply(path, {"x": np.float32([1.5]), "id": np.int64([2**40])})
    assert path.read_bytes() == (
        b"ply\nformat binary_little_endian 1.0\nelement vertex 1\nproperty float x\n"
        b"property double id\nend_header\n\0\0\xc0\x3f\0\0\0\0\0\0\x70\x42"
    )
    assert read_ply(path)["id"].tolist() == [2**40]
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InekfError, match="truncated"):
        read_ply(path)
    path.write_text(
        "ply\nformat ascii 1.0\ncomment a\nelement vertex 2\nproperty float32 x\nproperty int id\n"
        "element face 1\nproperty list uchar int vertex_index\nend_header\n0.5 7\n2 8\n3 0 1 1\n"
    )
    assert {k: v.tolist() for k, v in read_ply(path).items()} == {"x": [0.5, 2], "id": [7, 8]}

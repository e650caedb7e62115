"""Images through the tracker, against known warps and rosbags' serializer."""

import cv2
import numpy as np
import pytest
from bag_writing import ROS2, cdr, message
from scipy.ndimage import affine_transform, gaussian_filter
from test_clouds import read as read_cloud
from vendor_types import described_schema

from inekf_ros import load_config
from inekf_ros.messages.images import image_reader
from inekf_ros.messages.tracking import Tracking
from inekf_ros.perception.tracker import Tracker

IMAGE, COMPRESSED = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
STEREO = {"right_image_topic": "right", "right_info_topic": "right_info"}
NOISE = np.random.default_rng(0).normal(size=(300, 400))
WORLD = 128 + 80 * np.tanh(15 * gaussian_filter(NOISE, 3))
GREY = WORLD[:120, :160].astype("u1")


def view(x=0.0, y=0.0, angle=0.0):
    """An image, and the function from its pixels to the world's."""
    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    image = affine_transform(WORLD, R.T, (y + 40, x + 40), (180, 240), order=1)
    return image, lambda pixels: pixels @ R.T + (x + 40, y + 40)


def raw(pixels, encoding="mono8", ms=0, padding=0, **changes):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view("u1")
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    fields = {"height": len(rows), "width": pixels.shape[1], "step": rows.shape[1]}
    fields |= {"is_bigendian": pixels.dtype.byteorder == ">", "data": rows.ravel()}
    stamp = message("builtin_interfaces/msg/Time", sec=9 + ms // 1000, nanosec=ms % 1000 * 10**6)
    return cdr(IMAGE, header__stamp=stamp, encoding=encoding, **fields | changes)


def compressed(pixels, suffix, form="", length=None):
    return cdr(COMPRESSED, format=form, data=cv2.imencode(suffix, pixels)[1].ravel()[:length])


def schema(name):
    return described_schema(name, ROS2.fielddefs)


def tracking(kind=IMAGE, **keys):
    camera, clouds = load_config({"camera": {"image_topic": "left", **keys}}).camera, []
    stage = Tracking(camera, lambda data, _: clouds.append(read_cloud(data)))
    return stage, clouds, *(stage.reader(topic, schema(kind)) for topic in stage.topics)


def codes(stage):
    return [finding.code for finding in stage.findings]


def test_tracks_stay_on_their_corners_through_rotation_and_changes_of_exposure():
    tracker, positions, errors = Tracker(), {}, []
    for i in range(8):
        left, in_world = view(9.3 * i, 2.2 * i, 0.01 * i)
        right, right_in_world = view(9.3 * i + 12.5, 2.2 * i, 0.01 * i)
        ids, pixels, right_pixels = tracker.track(left * (1 - 0.5 * (i % 2)), 30 * right + 999)
        assert len(set(ids)) == len(ids) > 80
        assert tracker.continued > 70 or i == 0
        for name, position in zip(ids, in_world(pixels), strict=True):
            errors.append(np.linalg.norm(positions.setdefault(name, position) - position))
        stereo_errors = np.linalg.norm(right_in_world(right_pixels) - in_world(pixels), axis=1)
        assert np.mean(stereo_errors < 0.3) > 0.8
        assert np.nanmax(stereo_errors) < 1
    assert np.mean(errors) < 0.2
    assert max(errors) < 1.5


@pytest.mark.parametrize("level", [2, 30])
def test_noise_gives_no_tracks(level):
    tracker, rng = Tracker(), np.random.default_rng(0)
    for _ in range(3):
        tracker.track(rng.normal(100, level, (180, 240)))
        assert tracker.continued == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_few_marks_on_a_noisy_wall_give_only_true_tracks(seed):
    rng = np.random.default_rng(seed)
    wall, tracker, positions = np.full((180, 300), 120.0), Tracker(), {}
    for x in range(60, 220, 50):
        wall[80:100, x : x + 20] = 80
    for i in range(6):
        ids, pixels, _ = tracker.track(rng.normal(wall[:, 4 * i :][:, :240], 2))
        for name, position in zip(ids, pixels + np.array([4 * i, 0]), strict=True):
            assert positions.setdefault(name, position) == pytest.approx(position, abs=0.7)
    assert tracker.continued == 16


def test_a_lamp_does_not_hide_the_corners_of_a_dim_room():
    room, tracker, rng = WORLD / 10, Tracker(), np.random.default_rng(0)
    room[80:100, 80:100] = 255
    for shift in (0, 4):
        tracker.track(rng.normal(room[:180, shift:][:, :240], 0.5))
    assert tracker.continued > 70


def mosaic(order):
    """Of a scene whose red is `GREY`, and that has no green or blue."""
    is_red = np.reshape([colour == "r" for colour in order], (2, 2))
    return GREY * np.tile(is_red, (60, 80))


BLACK, DEEP = 0 * GREY, GREY.astype("u2") * 16 + 3
ENCODED = {
    "mono8": (raw(GREY, padding=3), GREY),
    "mono16": (raw(DEEP.astype(">u2"), "mono16", padding=1), DEEP),
    "16UC1": (raw(DEEP, "16UC1"), DEEP),
    "rgb8": (raw(np.dstack([GREY, BLACK, BLACK]), "rgb8", padding=2), 0.299 * GREY),
    "bgra8": (raw(np.dstack([GREY, BLACK, BLACK, GREY]), "bgra8"), 0.114 * GREY),
    "yuv422": (raw(np.dstack([BLACK, GREY]), "yuv422"), GREY),
    "yuv422_yuy2": (raw(np.dstack([GREY, BLACK]), "yuv422_yuy2"), GREY),
    "nv21": (raw(np.vstack([GREY, BLACK[:60]]), "nv21", height=120), GREY),
    **{o: (raw(mosaic(o), f"bayer_{o}8"), 0.299 * GREY) for o in ("rggb", "bggr", "gbrg", "grbg")},
    "jpeg": (compressed(np.dstack([GREY] * 3), ".jpg", "bgr8; jpeg compressed bgr8"), GREY),
    "png": (compressed(DEEP, ".png", "png"), DEEP),
    "png of a mosaic": (compressed(mosaic("grbg"), ".png", "bayer_grbg8; png"), 0.299 * GREY),
}


@pytest.mark.parametrize("name", ENCODED)
def test_each_encoding_gives_the_brightness(name):
    data, expected = ENCODED[name]
    _, _, image = image_reader(schema(COMPRESSED if "p" in name else IMAGE))(data)
    assert np.abs(image.astype(float) - expected).mean() < 2


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        (IMAGE, raw(GREY, "32FC1"), "encoding '32FC1' is unknown"),
        (IMAGE, raw(GREY, height=121), "an image of 160×121"),
        (IMAGE, raw(GREY, width=0), "an image of 0×120"),
        (IMAGE, raw(GREY)[:-9], "is truncated"),
        (COMPRESSED, compressed(GREY, ".jpg", length=3000), "JPEG is truncated"),
        (COMPRESSED, compressed(GREY, ".png", "h264", length=0), "'h264'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_image_is_reported_once_and_breaks_no_track(kind, data, cause):
    stage, clouds, read = tracking(kind)
    good = raw(GREY) if kind == IMAGE else compressed(GREY, ".png")
    for image in (good, data, data, good):
        read(image, 0)
    (finding,) = stage.findings
    assert finding.code == "camera-image"
    assert cause in finding.message
    assert len(np.intersect1d(*(cloud["id"] for cloud in clouds))) > 50


def test_black_images_give_empty_clouds_and_then_new_ids():
    stage, clouds, read = tracking()
    for image in (GREY, *[BLACK] * 20, GREY, GREY[:100]):
        read(raw(image), 0)
    assert codes(stage) == ["camera-no-features"]
    assert [len(cloud["id"]) > 0 for cloud in clouds] == [True, *[False] * 20, True, True]
    assert clouds[0]["id"].max() < clouds[-2]["id"].min()


def test_images_are_paired_by_stamp_in_any_order():
    stage, clouds, left, right = tracking(**STEREO)
    for side, ms in [(left, 0), (right, 1), (right, 50), (left, 50), (left, 100), (left, 150)]:
        side(raw(WORLD[:120, 5 * (side is right) :][:, :160].astype("u1"), ms=ms), 0)
    right(raw(WORLD[:120, 5:165].astype("u1"), ms=150), 0)
    disparities = [np.median(np.nan_to_num(cloud["u"] - cloud["u_right"])) for cloud in clouds]
    assert disparities == pytest.approx([5, 5, 0, 5], abs=0.05)
    assert not stage.findings


@pytest.mark.parametrize(
    ("image", "ms", "cause"),
    [
        (None, 0, "No usable image"),
        (GREY, 12, "nearest stamp is 12 ms away"),
        (GREY[:100], 0, "differ in size"),
        (BLACK, 0, "look different"),
    ],
)
def test_without_a_right_image_the_tracks_are_monocular_and_the_cause_is_reported(image, ms, cause):
    stage, clouds, left, right = tracking(**STEREO)
    for start in range(0, 1300, 50):
        left(raw(GREY, ms=start), 0)
        if image is not None:
            right(raw(image, ms=start + ms), 0)
    assert len(clouds) > 22 and len(clouds[-1]["u"]) > 50
    assert np.isnan(clouds[-1]["u_right"]).all()
    assert codes(stage) == ["camera-no-features"]
    assert cause in stage.findings[0].message

"""Tracks through the node, over real DDS."""

import camera_logs
import numpy as np
from nodes import (
    DIAGNOSTICS,
    ODOMETRY,
    health,
    latched,
    numbers,
    parameters,
    play,
    reaching,
    stamp,
    start,
)
from test_camera_messages import INFOS, flight, messages


def test_the_node_tracks_a_flight_with_late_stereo_tracks(player):
    log = flight(camera_logs.stereo())
    types, held = messages(log)
    keys = {f"imu.{key}": f"{value:.9f}" for key, value in camera_logs.IMU.items()}
    keys |= {f"camera.{key}": value for key, value in camera_logs.FORWARD_CAMERA.items()}
    keys |= {"camera.xyz": "[0.2, 0.0, 0.05]", "camera.rpy": [*log.config.camera.rpy]}
    player.advertise({topic: types.pop(topic) for topic in INFOS}, latched())
    player.play(held[:2])
    player.advertise(types)
    odometry, expected = player.record("/odom", ODOMETRY), log.run()[0]
    reports = player.record("/diagnostics", DIAGNOSTICS)
    with start(*parameters(**keys, camera__right_info_topic="right")) as node:
        node.wait_for("ready")
        player.connect()
        assert player.until(lambda: all(health(reports, f"{topic} messages") for topic in INFOS))
        play(player, held[2:], lambda t: t <= expected.stamp_ns[0] or reaching(odometry)(t))
        assert player.until(lambda: odometry and stamp(odometry[-1]) == expected.stamp_ns[-1])
    assert "[camera-" not in node.log and "[aiding-" not in node.log, node.log
    assert np.all(np.diff([stamp(message) for message in odometry]) == 10_000_000)
    end = numbers(odometry[-1].pose.pose.position)
    assert np.linalg.norm(end) > 1.0
    np.testing.assert_allclose(end, expected.position[-1], atol=0.02)

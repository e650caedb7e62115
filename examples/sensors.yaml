# A stereo camera and a lidar, to go after a robot's own config: --config go2 --config sensors.yaml
/**:
  ros__parameters:
    camera:
      image_topic: /left/image_raw
      info_topic: /left/camera_info
      right_image_topic: /right/image_raw
      right_info_topic: /right/camera_info
      xyz: [0.3, 0.05, 0.05]
      rpy: [-1.5708, 0.0, -1.5708]  # the left optical frame, looking along the base's x
      landmarks: 20
    lidar:
      topic: /points
      xyz: [0.15, 0.0, 0.15]

# VectorNav VN-100, to layer on any robot: `--config cassie --config vn100`.
# Tested on recorded data: nothing. Tested only in simulation: this noise, on the robot presets.
# The noise is from public configs that quote the datasheet. According to its source, the
# dawonn/vectornav driver publishes on /vectornav/imu, by default at only 20 Hz. Its axes are
# right-forward-up, or forward-right-down with `use_enu: false`. Set imu.topic, and the
# extrinsics in imu.frame, imu.xyz and imu.rpy, in your own layer.
/**:
  ros__parameters:
    imu:
      gyroscope_noise_density: 6.11e-5  # 0.0035 deg/s/sqrt(Hz)
      accelerometer_noise_density: 1.37e-3  # 0.14 mg/sqrt(Hz)

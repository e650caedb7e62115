# VectorNav VN-100, to layer on any robot: `--config cassie --config vn100`.
# Tried on data: nothing. Tried in sim/ only: this noise, on the robot presets.
# Only read: the noise, from public configs that quote the datasheet, and the following about the
# dawonn/vectornav driver. It publishes on /vectornav/imu, at only 20 Hz until told otherwise. Its
# axes are right-forward-up, or forward-right-down with `use_enu: false`. Set imu.topic, and the
# mounting in imu.frame, imu.xyz and imu.rpy, in your own layer.
/**:
  ros__parameters:
    imu:
      gyroscope_noise_density: 6.11e-5  # 0.0035 deg/s/sqrt(Hz)
      accelerometer_noise_density: 1.37e-3  # 0.14 mg/sqrt(Hz)

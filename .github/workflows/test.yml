name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

# Under CI=true a test fails where it would skip, and the logs of ../shared/data are not here.
env:
  CI: "false"

jobs:
  make:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make test

  colcon:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
        option: ["", --symlink-install]
    runs-on: ubuntu-24.04
    container: ros:${{ matrix.distro }}-ros-base
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/inekf_ros
      - name: Install the keys of package.xml
        run: |
          apt-get update
          rosdep update --rosdistro ${{ matrix.distro }}
          rosdep install --from-paths src --ignore-src -y --rosdistro ${{ matrix.distro }}
      - name: Install what only pip has, without which most tests skip
        if: matrix.option != ''
        run: |
          apt-get install -y python3-pip
          PIP_BREAK_SYSTEM_PACKAGES=1 pip install "numba>=0.57,!=0.58.0,<0.69" rosbags lz4 backports.zstd \
            "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')"
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          colcon build ${{ matrix.option }}
          colcon test --return-code-on-test-failure --event-handlers console_direct+
          source install/setup.bash
          ros2 launch inekf_ros inekf.launch.py --show-args

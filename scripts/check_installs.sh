#!/usr/bin/env bash
# Install the last commit by each method in docs/install.md, in new venvs, and test it.
# usage: [PYTHON=python3] [OLDEST_PYTHON=python3.10] [NEWEST_PYTHON=python3.13] \
#          scripts/check_installs.sh [wheel] [git] [colcon] [oldest] [newest]
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset CI PYTHONPATH AMENT_PREFIX_PATH ROS_DISTRO
(($#)) || set -- wheel git colcon oldest newest

# The core, the messages, the report and the node, in tests that are fast enough without numba.
read -ra tests <<< "${TESTS:-lie sek3 core filter layout intake encoding results report node}"
for_bags=(rosbags lz4 "backports.zstd; python_version < '3.14'")

pip_install() { python -m pip install --quiet --disable-pip-version-check "$@"; }

# Run without a network, so that DDS traffic stays on this machine.
offline() {
  local isolate=(unshare --net)
  [[ $EUID == 0 ]] || isolate+=(--map-root-user)
  timeout 3600 "${isolate[@]}" sh -c 'ip link set lo up && exec "$@"' sh "$@"
}

new_venv() {
  "$1" -m venv venv
  export PATH=$PWD/venv/bin:$PATH
}

# Install what rosdep would for package.xml, as far as PyPI has it, and tf2_msgs.
install_keys() {
  pip_install --requirement "$project/requirements/jazzy.txt" \
    numpy scipy PyYAML matplotlib tqdm opencv-python-headless pytest hypothesis pymap3d "$@"
  "$project/scripts/build_msgs.sh" venv "$project/scripts/tf2_msgs" geometry_msgs
}

try_demo() {
  rm -rf "$project"
  offline inekf demo --out demo
  test -s demo/report.html
  inekf sim --config go2 --config vn100 --duration 1 --out walk > /dev/null
}

run_tests() {
  python -m pip list --disable-pip-version-check | grep -iE '^(numpy|scipy|numba|matplotlib) '
  cd "$project"
  mapfile -t files < <(printf 'test/test_%s.py\n' "${tests[@]}")
  offline python -m pytest -q -rsf "${files[@]}"
}

check_wheel() {
  new_venv "${PYTHON:-python3}"
  python -m pip wheel --quiet --disable-pip-version-check --no-deps "$project"
  pip_install inekf_ros-*.whl
  try_demo
}

check_git() {
  new_venv "${PYTHON:-python3}"
  pip_install "git+file://$project"
  try_demo
}

check_colcon() {
  new_venv "${PYTHON:-python3}"
  install_keys colcon-core colcon-ros colcon-bash colcon-python-setup-py colcon-test-result \
    colcon-recursive-crawl
  for option in "" --symlink-install; do
    rm -rf build install
    # The first run has only what rosdep installs, so most tests skip. The second has pip's too.
    [[ -z $option ]] || pip_install numba "${for_bags[@]}"
    colcon build --base-paths src $option
    offline colcon test --base-paths src
    colcon test-result --verbose
    test -x install/inekf_ros/lib/inekf_ros/inekf_node
    test -s install/inekf_ros/share/inekf_ros/launch/inekf.launch.py
    bash -c '. install/setup.bash && python -c "import inekf_ros; inekf_ros.load_config(\"go2\")"'
  done
}

check_oldest() {
  new_venv "${OLDEST_PYTHON:-python3.10}"
  install_keys --requirement "$project/requirements/oldest.txt"
  # The manual's line for Ubuntu 22.04, as it stands.
  eval "$(grep '^pip install "numpy==1.21' "$project/docs/install.md") --quiet"
  pip_install --no-deps "$project"
  inekf compile
  run_tests
}

# Numba is installed only if it supports the newest numpy.
check_newest() {
  new_venv "${NEWEST_PYTHON:-python3.13}"
  install_keys "${for_bags[@]}"
  pip_install --only-binary :all: numba "$(python -m pip freeze | grep '^numpy==')" || true
  pip_install --no-deps "$project"
  run_tests
}

for check in "$@"; do
  echo "== $check"
  project=$work/$check/src/inekf_ros
  git clone --quiet --config advice.detachedHead=false "$root" "$project"
  (cd "$work/$check" && "check_$check")
  rm -rf "${work:?}/$check"
  echo "== $check passed"
done

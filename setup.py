"""Install script for pip and for colcon, which both read it."""

from glob import glob

from setuptools import find_packages, setup

SHARE = "share/inekf_ros"

setup(
    name="inekf_ros",
    version="0.1.0",
    description="Contact-aided invariant EKF for legged robots",
    license="BSD-3-Clause",
    maintainer="inekf_ros developers",
    maintainer_email="dev@inekf-ros.invalid",
    python_requires=">=3.10",
    packages=find_packages(include=["inekf_ros*"]),
    package_data={"inekf_ros": ["py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/inekf_ros"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/launch", glob("launch/*.launch.py")),
        (f"{SHARE}/config", glob("config/*.*")),
        (f"{SHARE}/config/urdf", glob("config/urdf/*.urdf")),
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy",
        "PyYAML",
        "numba>=0.57,!=0.58.0,<0.69",
        "rosbags>=0.11",
        "lz4",
        "backports.zstd; python_version < '3.14'",
        "matplotlib",
        "tqdm",
    ],
    extras_require={
        "camera": ["opencv-python-headless>=4.5.4"],
        "dask": ["distributed"],
        "test": ["pytest"],
    },
    entry_points={
        "console_scripts": [
            "inekf = inekf_ros.cli:main",
            "inekf_node = inekf_ros.ros.main:main",
            "inekf_tracker = inekf_ros.ros.main:tracker",
            "inekf_lidar = inekf_ros.ros.main:lidar",
        ]
    },
)

"""Packaging, for colcon and for pip. The name, version and maintainer come from package.xml."""

from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "koopman_h2_ros"
MANIFEST = ElementTree.parse("package.xml")
NODES = ("simulator", "identification", "synthesis", "controller")
MESSAGES = (
    "diagnostic-msgs",
    "geometry-msgs",
    "nav-msgs",
    "sensor-msgs",
    "std-msgs",
    "std-srvs",
    "trajectory-msgs",
)


def wheels(prefix: str, rclpy: str, messages: str) -> list[str]:
    """Pin one distribution's unofficial ROS wheels."""
    return [f"{prefix}-rclpy[fastrtps]=={rclpy}"] + [f"{prefix}-{m}=={messages}" for m in MESSAGES]


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.findall("maintainer")[0].get("email"),
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={f"{NAME}.export": ["sources/*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    install_requires=[
        "clarabel>=0.9",
        "cvxpy>=1.5",
        "h5py>=3.6",
        "matplotlib>=3.6",
        "numpy>=1.26",
        "openpyxl>=3.0.9",
        "pin>=2.7; platform_system != 'Windows'",
        "python-dateutil>=2.8",
        "pyulog>=1.1",
        "pyyaml>=6",
        "rosbags>=0.11.9",
        "scipy>=1.11",
    ],
    extras_require={
        "ros": [*wheels("ros", "9.1.2", "5.5.1"), "threadpoolctl"],
        "ros-jazzy": [*wheels("ros-jazzy", "7.1.6", "5.3.6"), "threadpoolctl"],
        "test": [
            "control>=0.10",
            "mujoco>=3.1",
            "psutil",
            "pytest>=7",
            "pytest-xdist>=3.8",
            "threadpoolctl",
        ],
    },
    entry_points={
        "console_scripts": [
            f"koopman-h2 = {NAME}.cli.main:main",
            f"rqt_view = {NAME}.nodes.main:rqt_view",
            *(f"{node}_node = {NAME}.nodes.main:{node}" for node in NODES),
        ]
    },
)

"""The demo and the launch files, with real processes over DDS."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import yaml

from kf_node.examples import examples_folder
from kf_node.ros.demo import private_network
from support.tables import ENVIRONMENT, KF, edited_example

LAUNCH = examples_folder().with_name("launch")


@contextmanager
def running(*command):
    """Gives a process with a group of its own, and leaves none of that group behind."""
    with subprocess.Popen(
        command,
        env=ENVIRONMENT | {"PYTHONUNBUFFERED": "1", "ROS_LOG_DIR": str(Path.cwd())},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return "".join(lines)
    pytest.fail(f"it ended without saying {words!r}:\n{''.join(lines)}")


def assert_all_gone(process):
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_the_demo_never_uses_the_users_domain(monkeypatch):
    taken = private_network()["ROS_DOMAIN_ID"]
    monkeypatch.setenv("ROS_DOMAIN_ID", taken)
    assert private_network()["ROS_DOMAIN_ID"] != taken


@pytest.mark.ros
def test_the_demo_beats_raw_gnss_saves_its_plot_and_stops(kf):
    with running(*KF, "demo", "--speed", "10") as demo:
        said = demo.communicate(timeout=120)[0]
        assert_all_gone(demo)
    assert demo.returncode == 0, said
    raw, filtered = map(float, re.search(r"(\S+) m raw, (\S+) m filtered", said).groups())
    assert filtered < raw / 2
    assert "GNSS outage" in said
    assert Path("kf_demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.ros
def test_an_interrupted_demo_leaves_no_process_and_no_file(kf):
    with running(*KF, "demo") as demo:
        read_until(demo, "raw error")
        demo.send_signal(signal.SIGINT)
        said = demo.communicate(timeout=30)[0]
        assert_all_gone(demo)
    assert demo.returncode == 128 + signal.SIGINT
    assert "Traceback" not in said
    assert not list(Path().iterdir())


def test_rviz_shows_the_nodes_outputs_in_any_namespace():
    config = yaml.safe_load((examples_folder() / "kf_node.rviz").read_text())
    displays = config["Visualization Manager"]["Displays"]
    topics = {display["Topic"]["Value"] for display in displays if "Topic" in display}
    assert topics == {"odometry/filtered", "kf_node/path", "kf_node/markers"}


@pytest.fixture
def launch(kf):
    if not (importlib.util.find_spec("launch_ros") and shutil.which("ros2")):
        pytest.skip("needs launch_ros and the ros2 command")
    from ament_index_python import get_packages_with_prefixes

    if "kf_node" not in get_packages_with_prefixes():
        pytest.skip("needs kf_node built by colcon, and its workspace sourced")
    return lambda name, *arguments: running("ros2", "launch", str(LAUNCH / name), *arguments)


def planned(**arguments):
    """What kf.launch.py would start, and the context that it would start them in."""
    from launch.launch_description_sources import get_launch_description_from_python_launch_file

    from launch import LaunchContext

    context = LaunchContext()
    context.launch_configurations.update(arguments)
    description = get_launch_description_from_python_launch_file(str(LAUNCH / "kf.launch.py"))
    return [action.visit(context) for action in description.entities][-1], context


def words_of(parts, context):
    return ["".join(piece.perform(context) for piece in part) for part in parts]


@pytest.mark.ros
def test_launch_reads_yaml_that_ros_would_refuse_and_stops_cleanly(launch):
    config = edited_example("projectile", {"model.x0": [0, 0.5, 300, 600]}, "a: 1.yaml", "/r/ekf")
    config.write_bytes(config.read_text().encode("utf-16"))
    with launch("kf.launch.py", f"config:={config}", "node:=ekf", "use_sim_time:=true") as process:
        assert "[r.kf_node]" in read_until(process, "started a linear filter")
        read_until(process, "nothing has come on /clock")
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate(timeout=30)[0]
    assert "finished cleanly" in said
    assert "Traceback" not in said


@pytest.mark.ros
def test_launch_takes_a_namespace_and_ends_with_the_node(launch):
    with launch("kf.launch.py", "config:=point", "namespace:=robot1") as process:
        said = read_until(process, "[robot1.kf_node]")
        os.kill(int(re.search(r"pid \[(\d+)\]", said)[1]), signal.SIGTERM)
        assert "finished cleanly" in process.communicate(timeout=30)[0]
        assert_all_gone(process)


@pytest.mark.ros
def test_a_mistake_in_the_config_stops_the_launch(launch):
    with launch("kf.launch.py", f"config:={edited_example('point', {'rte': 5.0})}") as process:
        said = process.communicate(timeout=30)[0]
    assert process.returncode != 0
    assert "Did you mean rate?" in said
    assert "Traceback" not in said


@pytest.mark.ros
@pytest.mark.usefixtures("launch")
def test_a_bag_is_played_with_a_clock_and_rviz_is_given_the_world_frame(bag):
    (_, rviz, player), context = planned(config="drone", bag=str(bag), rviz="true")
    assert words_of(player.cmd, context)[:6] == ["ros2", "bag", "play", str(bag), "--clock", "200"]
    viewer = words_of(rviz.cmd[1:5], context)
    assert viewer[::2] == ["-d", "-f"]
    assert Path(viewer[1]).is_file()
    assert viewer[3] == "map"


@pytest.mark.ros
def test_the_demo_launch_file_feeds_the_node_and_stops_by_itself(launch):
    with launch("demo.launch.py", "rviz:=false", "speed:=10") as process:
        said = process.communicate(timeout=120)[0]
    assert "sensors.gps: rejected" in said
    assert said.count("finished cleanly") == 2, said

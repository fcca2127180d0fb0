"""Writing new values into a user's file."""

import textwrap

import pytest

from kf_node.config.editing import write_changed
from kf_node.config.loading import load
from kf_node.config.ros_objections import ros_objections

BLOCK = """\
# Größe ±1 m
/**:
  ros__parameters:
    model:
      type: planar   # wheels
      slip_noise: 1e-3  # a guess

    sensors:
      gps:
        type: gnss
        topic: /gps
        fuse:
        - px
        - py   # not the height
      # the wheels
      wheels: {type: odometry, topic: /odom, fuse: [vx, wz], variance: 1}  # flow
"""

LINEAR = """\
kf_node:
  ros__parameters:
    model.type: linear
    model.states: [a, b]
    model.A: 0.0
    model.Q:{}
    sensors.meter: {{type: vector, topic: /z, fuse: [a], variance: 1.0}}
"""


@pytest.fixture
def edit(tmp_path):
    def edit(text, values, node=None, encoding="utf-8"):
        source, output = tmp_path / "in.yaml", tmp_path / "out.yaml"
        source.write_bytes(textwrap.dedent(text).encode(encoding))
        write_changed(source, output, values, node)
        assert ros_objections(source) or not ros_objections(output)
        return output.read_text(encoding="utf-8")

    edit.parameters = lambda node=None: load(tmp_path / "out.yaml", node).parameters
    return edit


def test_no_change_gives_the_same_text(edit):
    assert edit(BLOCK, {}) == BLOCK


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_only_the_value_changes(edit, encoding, newline):
    text = edit(BLOCK.replace("\n", newline), {"model.slip_noise": 2e-9}, encoding=encoding)
    assert text == BLOCK.replace("1e-3", "2.0e-09")


@pytest.mark.parametrize(
    ("key", "value", "old", "new"),
    [
        ("model.turn_noise", 0.25, "guess\n", "guess\n      turn_noise: 0.25\n"),
        ("sensors.gps.variance", 9.0, "height\n", "height\n        variance: 9.0\n"),
        ("sensors.wheels.variance", [1.0, 0.5], "variance: 1}", "variance: [1.0, 0.5]}"),
        ("sensors.wheels.variance_scale", 3.0, ": 1}", ": 1, variance_scale: 3.0}"),
    ],
)
def test_a_value_goes_in_its_group_in_the_style_of_that_group(edit, key, value, old, new):
    assert edit(BLOCK, {key: value}) == BLOCK.replace(old, new)


@pytest.mark.parametrize(
    ("old", "value", "new"),
    [
        (
            " [1, 0,  # a 1\n      0, 2]",
            [0.5, 0.0, 0.0, 2.0],
            " [0.5, 0.0,  # a 1\n      0.0, 2.0]",
        ),
        (' "1 0;  0 2"', "3.0 0.0; 0.0 6.0", ' "3.0 0.0;  0.0 6.0"'),
        (" |2\n      1 0\n      0 2", "3.0 0.0; 0.0 6.0", " |2\n      3.0 0.0\n      0.0 6.0"),
        (" [[1, 0], [0, 2]]", "3.0 0.0; 0.0 6.0", " [[3.0, 0.0], [0.0, 6.0]]"),
        ("\n    - 1  # a\n    - 2", [3.0, 2.0], "\n    - 3.0  # a\n    - 2.0"),
        ("\n    - 1", [3.0, 2.0], "\n      [3.0, 2.0]"),
        (" {a: 1, b: 2}", {"a": 3.0, "b": 2.0}, " {a: 3.0, b: 2.0}"),
        (" &q1 !!float 1", 3.0, " &q1 !!float 3.0"),
    ],
)
def test_a_matrix_keeps_its_shape_and_comments(edit, old, value, new):
    assert edit(LINEAR.format(old), {"model.Q": value}) == LINEAR.format(new)


def test_a_file_of_dotted_keys_gains_a_dotted_key(edit):
    text = "model.type: planar\nsensors.a.type: point\nsensors.a.topic: /a  # no last newline"
    assert edit(text, {"sensors.a.variance": 2.0}) == f"{text}\nsensors.a.variance: 2.0"


def test_a_key_with_no_value_is_given_one(edit):
    text = BLOCK.replace(" 1e-3", "")
    assert edit(text, {"model.slip_noise": 0.5}) == BLOCK.replace("1e-3", "0.5")


@pytest.mark.parametrize("tuned", ["left", "right", "third", "fourth"])
def test_sensors_that_share_an_anchor_are_changed_one_at_a_time(edit, tuned):
    text = """\
    /**:
      ros__parameters:
        model: {type: planar}
        sensors:
          left: &fix   # shared
            type: point
            topic: /a
            variance: &v 0.5
          right:
            <<: *fix
            topic: /b
          third: *fix
          fourth: {type: point, topic: /d, variance: *v}
    """
    assert "# shared" in edit(text, {f"sensors.{tuned}.variance": 2.0})
    variances = {key: v for key, v in edit.parameters().items() if key.endswith("variance")}
    assert variances.pop(f"sensors.{tuned}.variance") == 2.0
    assert list(variances.values()) == [0.5] * 3


def test_another_filter_in_the_file_is_left_as_it_was(edit):
    text = """\
    /**:
      ros__parameters:
        model: {type: planar, slip_noise: 0.1}
    robot:
      local:
        ros__parameters:
          sensors: {a: {type: twist, topic: /a}}
    /robot/global:
      ros__parameters:
        sensors: {a: {type: point, topic: /b}}
    """
    values = {"model.slip_noise": 0.2, "sensors.a.variance": 3.0}
    edit(text, values, "local")
    assert values.items() <= edit.parameters("local").items()
    assert edit.parameters("global")["model.slip_noise"] == 0.1
    assert "sensors.a.variance" not in edit.parameters("global")


def test_a_robot_localization_file_is_converted_first(edit):
    flags = ", ".join(str(i in (6, 11)).lower() for i in range(15))
    text = f"""\
    ekf:
      ros__parameters:
        two_d_mode: true
        odom0: /odom
        odom0_config: [{flags}]
    """
    assert "odom0_config:" not in edit(text, {"sensors.odom0.variance_scale": 2.0}, "ekf")
    assert edit.parameters()["sensors.odom0.variance_scale"] == 2.0

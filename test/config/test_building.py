"""What a config may say, and what it is told when it is wrong."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kf_node.config.building import build_settings, flattened, nested, parameters_of, plain
from kf_node.config.loading import interpret
from kf_node.errors import ParameterError
from kf_node.fusion.assembly import Assembly

ROBOT = {
    "model.type": "planar",
    "sensors.wheels.type": "odometry",
    "sensors.wheels.topic": "/odom",
}
CART = {
    "model": {"type": "linear", "states": ["px", "vx"], "dt": 0.1, "F": "1 0.1; 0 1", "Q": 0.1},
    "sensors": {"z": {"type": "vector", "topic": "/z", "H": [1, 0], "R": 1}},
}


def robot(**changes):
    return ROBOT | {key.replace("__", "."): value for key, value in changes.items()}


def cart(**model):
    config = copy.deepcopy(CART)
    config["model"] |= model
    return config


def refusal(config):
    with pytest.raises(ParameterError) as caught:
        build_settings(config)
    return caught.value


@pytest.mark.parametrize(
    ("key", "value", "nearest"),
    [
        ("rat", 10, "rate"),
        ("Rate", 10, "rate"),
        ("sensor", "x", "sensors"),
        ("gate.probabilty", 0.9, "probability"),
        ("model.turn_nosie", 1, "turn_noise"),
        ("model.type", "planer", "planar"),
        ("model.method", "unsented", "unscented"),
        ("model.x0.yaww", 1, "yaw"),
        ("model.P0.vxx", 1, "vx"),
        ("sensors.wheels.type", "odom", "odometry"),
        ("sensors.wheels.varience", 1, "variance"),
        ("sensors.wheels.fuse", ["vx", "yawn"], "yaw"),
        ("sensors.wheels.fuse", ["x"], "px"),
        ("sensors.wheels.message", "Odometri", "Odometry"),
    ],
)
def test_a_misspelling_is_refused_with_its_key_and_the_nearest_name(key, value, nearest):
    error = refusal(ROBOT | {key: value})
    assert error.key == key
    assert f"Did you mean {nearest}?" in error.problem


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("rate", 10_001, "at most 10000"),
        ("rate", 0, "at least 0.001"),
        ("rate", "fast", "a finite number"),
        ("rate", True, "a finite number"),
        ("rate", float("nan"), "a finite number"),
        ("history", -1, "at least 0"),
        ("publish_tf", "perhaps", "true or false"),
        ("base_frame", "odom", "must differ"),
        ("world_frame", "/", "needs a name"),
        ("datum", [1, 2, 3, 4], "2 or 3 values"),
        ("datum", [120, 45], "latitude, then longitude"),
        ("gate", 5, "a group of keys"),
        ("gate.probability", 0, "above 0"),
        ("model.turn_noise", -1, "at least 0"),
        ("model.x0", [1, 2], "8 numbers"),
        ("model.type", "no_such_module:Model", "cannot load"),
        ("model.type", "pathlib:Path", "must be a subclass"),
        ("sensors.wheels.queue_size", 1.5, "a whole number"),
        ("sensors.wheels.topic", "my topic", "not a ROS topic name"),
        ("sensors.wheels.fuse", ["px", True], "ROS reads a bare y"),
        ("sensors.wheels.fuse", ["vx", "vx"], "once"),
        ("sensors.wheels.fuse", ["pz"], "cannot fuse 'pz'"),
        ("sensors.wheels.variance", [1, 2], "one for each of vx, vy, wz"),
        ("sensors.wheels.mount", [1, 2], "3 or 6 values"),
    ],
)
def test_a_bad_value_is_refused_with_its_key_and_what_was_expected(key, value, expected):
    error = refusal(ROBOT | {key: value})
    assert error.key == key
    assert expected in error.problem


@pytest.mark.parametrize("key", ROBOT)
def test_a_missing_key_is_named(key):
    assert refusal({k: v for k, v in ROBOT.items() if k != key}).key == key


@pytest.mark.parametrize(
    ("written", "matrix"),
    [
        (2, [[2, 0], [0, 2]]),
        ("2e0", [[2, 0], [0, 2]]),
        ([2, 3.0], [[2, 0], [0, 3]]),
        ([1, 0.5, 0, 1], [[1, 0.5], [0, 1]]),
        ([[1, 0.5], [0, 1]], [[1, 0.5], [0, 1]]),
        ("1 0.5; 0 1", [[1, 0.5], [0, 1]]),
        ("1, 5e-1;0, 1;", [[1, 0.5], [0, 1]]),
        ("1 0.5\n0 1\n", [[1, 0.5], [0, 1]]),
    ],
)
def test_every_spelling_of_a_matrix_is_read_and_written_back(written, matrix):
    F = build_settings(cart(F=written)).model.F
    assert_array_equal(F.matrix("F", 2, 2), matrix)
    assert_array_equal(build_settings(cart(F=plain(F))).model.F.matrix("F", 2, 2), matrix)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("F", [1, 2, 3], "expected a 2 x 2 matrix, got 3 numbers"),
        ("F", "1 0 0; 0 1 0", "expected a 2 x 2 matrix, got 2 x 3"),
        ("F", "1 0; 1", "the rows have [2, 1] numbers"),
        ("F", [], "got nothing"),
        ("F", "1 x; 0 1", "got 'x'"),
        ("Q", "1 0.5; 0 1", "symmetric"),
        ("Q", "1 2; 2 1", "positive semi-definite"),
        ("P0", [1, -1], "positive semi-definite"),
    ],
)
def test_a_wrong_matrix_is_refused(key, value, expected):
    error = refusal(cart(**{key: value}))
    assert error.key == f"model.{key}"
    assert expected in error.problem


def test_more_than_500_states_are_refused():
    config = cart(states=[f"s{i}" for i in range(501)], F=1)
    config["sensors"]["z"]["H"] = [1] * 501
    assert "the limit is 500" in refusal(config).problem


def test_letter_case_and_number_type_do_not_matter_in_values():
    loud = robot(
        rate=30,
        publish_tf="FALSE",
        tf_child="Base",
        model__type=" Planar",
        sensors__wheels__type="ODOMETRY",
        sensors__wheels__queue_size=5.0,
    )
    quiet = robot(rate=30.0, publish_tf=False, tf_child="base", sensors__wheels__queue_size=5)
    assert build_settings(loud) == build_settings(quiet)


def test_state_names_may_be_in_another_letter_case():
    assembly = Assembly(build_settings(robot(sensors__wheels__fuse="VX, Wz")))
    assert assembly.sensors["sensors.wheels"].fused == ("vx", "wz")


def test_dotted_and_nested_keys_are_the_same():
    assert nested(flattened(CART)) == CART
    assert build_settings(flattened(CART)) == build_settings(CART)


@pytest.mark.parametrize("order", [1, -1])
def test_a_key_cannot_be_both_a_value_and_a_group(order):
    clash = dict([("model.x0", 1.0), ("model.x0.px", 1.0)][::order])
    assert "both as a value and as a group" in refusal(ROBOT | clash).problem


def test_the_parameters_of_ros_itself_are_let_through():
    own = {"use_sim_time": True, "qos_overrides./tf.publisher.depth": 5}
    assert build_settings(ROBOT | own) == build_settings(ROBOT)


def test_qos_overrides_are_not_ignored_in_silence():
    (note,) = interpret(ROBOT | {"qos_overrides./odom.subscription.depth": 5}).notes
    assert "`queue_size`" in note


def test_a_control_on_a_model_that_takes_none_is_told_to_go():
    control = {"model.type": "inertial", "control.type": "twist", "control.topic": "/cmd_vel"}
    assert "Remove `control`" in refusal(ROBOT | control).problem


def test_a_mixed_list_that_ros2_param_sends_as_text_is_read_as_the_list():
    key, fuse = "sensors.wheels.variance", {"sensors.wheels.fuse": ["vx", "vy", "wz"]}
    as_text = build_settings(ROBOT | fuse | {key: "[1, 0.5, 1e-09]"})
    assert as_text == build_settings(ROBOT | fuse | {key: [1, 0.5, 1e-9]})


def test_listed_parameters_build_the_same_settings():
    settings = build_settings(robot(model__x0__px=2, model__P0=np.eye(8).tolist(), datum=[1, 2]))
    listed = {key: plain(value) for key, _, value in parameters_of(settings)}
    assert build_settings(ROBOT | listed) == settings

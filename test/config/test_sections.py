"""Which part of a file is the filter's."""

import pytest

from kf_node.config.loading import interpret, load, load_settings
from kf_node.errors import ParameterError, UserError

FILTER = "model: {type: planar}, sensors: {wheels: {type: odometry, topic: odom}}"
FOREIGN = "odom0: odom, odom0_config: [0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0]"


def section(name, *contents):
    return f'"{name}": {{ros__parameters: {{{", ".join(contents)}}}}}\n'


@pytest.fixture
def file(tmp_path):
    def write(*parts):
        (tmp_path / "robot.yaml").write_text("".join(parts))
        return tmp_path / "robot.yaml"

    return write


def refusal(path, node=None):
    with pytest.raises(UserError) as caught:
        load(path, node)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value)


@pytest.mark.parametrize("contents", [FILTER, FOREIGN])
@pytest.mark.parametrize(
    ("name", "namespace"),
    [
        ("/**", "/"),
        ("/*", "/"),
        ("ekf", "/"),
        ("/**/ekf", "/"),
        ("/*/ekf", "/"),
        ("/fleet/r2/ekf", "/fleet/r2"),
        ("/r2/**", "/r2"),
    ],
)
def test_the_only_filter_is_found_under_any_name(file, contents, name, namespace):
    loaded = load(file(section(name, contents), section("amcl", "alpha1: 0.2")))
    assert [sensor.topic for sensor in loaded.settings.sensors.values()] == ["odom"]
    assert loaded.namespace == namespace


def test_nested_keys_are_namespaces(file):
    path = file(f"fleet:\n  r2:\n    {section('ekf', FILTER)}")
    for node in (None, "ekf", "r2/ekf", "/fleet/r2/ekf"):
        assert load(path, node).namespace == "/fleet/r2"
    assert "only /fleet/r2/ekf" in refusal(path, "/ekf")


PATTERNS = ["/**", "/*", "/*/*", "/*/ekf", "/**/ekf", "/a/**", "/a/*", "/a/**/ekf", "ekf", "a/ekf"]
NAMES = ["/ekf", "/a/ekf", "/a/b/ekf", "/b/other"]


@pytest.mark.ros
@pytest.mark.parametrize("patterns", [PATTERNS, PATTERNS[::-1]])
def test_sections_are_merged_as_ros_merges_them(file, patterns):
    import rclpy

    # Each sets the rate, which shows who wins, and adds a sensor, which shows who matches.
    path = file(
        *(
            section(
                pattern,
                f"rate: {i + 1}.0, model: {{type: planar}}",
                f"sensors: {{s{i}: {{type: odometry, topic: odom}}}}",
            )
            for i, pattern in enumerate(patterns)
        )
    )
    context = rclpy.Context()
    rclpy.init(args=["--ros-args", "--params-file", str(path)], context=context)
    try:
        for name in NAMES:
            namespace, _, bare = name.rpartition("/")
            node = rclpy.create_node(
                bare,
                namespace=namespace,
                context=context,
                automatically_declare_parameters_from_overrides=True,
            )
            from_ros = {key: p.value for key, p in node.get_parameters_by_prefix("").items()}
            node.destroy_node()
            assert load_settings(path, name) == interpret(from_ros).settings
    finally:
        rclpy.shutdown(context=context)


def test_the_later_section_wins_even_if_it_is_a_wildcard(file):
    named, vague = section("ekf", FILTER, "rate: 10"), section("/**", "rate: 20")
    assert load_settings(file(named, vague)).rate == 20
    assert load_settings(file(vague, named)).rate == 10


def test_several_filters_are_listed_and_one_can_be_chosen(file):
    path = file(
        section("local", FILTER, "rate: 10"),
        section("rviz", "fixed: map"),
        section("/r2/global", FOREIGN, "frequency: 20"),
    )
    assert "several filters: /local, /r2/global. Choose one with --node" in refusal(path)
    assert load_settings(path, "local").rate == 10
    assert load_settings(path, "global").rate == 20
    assert "Did you mean global?" in refusal(path, "globl")
    assert "no filter called rviz" in refusal(path, "rviz")


def test_a_bare_name_in_two_namespaces_is_ambiguous(file):
    path = file(section("/a/ekf", FILTER), section("/b/ekf", FILTER))
    assert "/a/ekf, /b/ekf" in refusal(path, "ekf")
    assert load(path, "b/ekf").namespace == "/b"


def test_nodes_that_adjust_a_shared_filter_are_the_filters(file):
    shared, other = section("/**", FILTER), section("teleop", "axis: 1")
    assert load_settings(file(shared, other)).rate == 50
    assert load_settings(file(shared, other, section("a", "rate: 5"))).rate == 5
    assert "/a, /b." in refusal(file(shared, section("a", "rate: 5"), section("b", "rate: 6")))


def test_a_wildcard_filter_takes_any_name_that_it_matches(file):
    path = file(section("/**/ekf", FILTER))
    assert load(path, "/fleet/r2/ekf").namespace == "/fleet/r2"
    assert "no filter called /fleet/other" in refusal(path, "/fleet/other")


@pytest.mark.parametrize("word", ["ros_parameters", "ros__parameter", "ROS__PARAMETERS"])
def test_a_misspelt_marker_is_named(file, word):
    assert f"'{word}' should be `ros__parameters`" in refusal(
        file(f"ekf: {{{word}: {{{FILTER}}}}}")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"ekf: {{{FILTER}}}", "/ekf has no `ros__parameters:` line"),
        (f"ekf: {{ros__parameters: {{{FILTER}}}, rate: 5}}", "rate is beside `ros__parameters`"),
        ("ekf: {ros__parameters: 5}", "expected `key: value` lines"),
        ("colour: red", "holds no filter"),
        (section("a", "b: 1") + section("c", "d: 1"), "/a, /c are other nodes"),
        (section("a", "model: {type: planar}"), "sensors: missing"),
        ("".join(section(f"n{i}") for i in range(501)), "over 500"),
    ],
    ids=lambda text: text[:30],
)
def test_a_file_of_the_wrong_shape_is_explained(file, text, message):
    assert message in refusal(file(text))


@pytest.mark.parametrize("contents", [FILTER, FOREIGN])
def test_a_flat_file_is_accepted_with_a_note(file, contents):
    assert "--params-file would refuse it" in load(file(f"{{{contents}}}")).notes[0]


def test_a_block_that_only_holds_an_anchor_is_passed_over(file):
    path = file(f"common: &c {{{FILTER}}}\n", section("ekf", "<<: *c", "rate: 7"))
    assert load_settings(path).rate == 7


def test_parameters_from_ros_raise_an_error_that_knows_its_key():
    with pytest.raises(ParameterError) as caught:
        interpret({"model.type": "planar", "sensors.a.type": "imu"})
    assert caught.value.key == "sensors.a.topic"


@pytest.mark.parametrize(
    "text",
    [
        section("navsat_transform", "frequency: 30.0, delay: 3.0"),
        section("gps_node", "zero_altitude: true, magnetic_declination_radians: 0.1"),
        section("/**", "use_sim_time: true") + section("navsat_transform_node", "delay: 3.0"),
        "frequency: 30\nmagnetic_declination_radians: 0.1\n",
        "navsat_transform: {delay: 3.0}\n",
    ],
)
def test_navsat_transform_alone_is_said_to_be_no_filter(file, text):
    assert "only navsat_transform's parameters, and no filter" in refusal(file(text))


def test_a_filter_that_lacks_inputs_is_not_overlooked_beside_navsat_transform(file):
    path = file(section("ekf", "world_frame: map"), section("navsat_transform", "delay: 3.0"))
    assert "only navsat_transform" not in refusal(path)

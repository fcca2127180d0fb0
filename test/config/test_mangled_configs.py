"""However wrong a config is, it loads or gets a UserError."""

import json
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kf_node.config.building import build_settings, flattened, parameters_of
from kf_node.config.loading import load
from kf_node.config.robot_localization import imported_text, keys
from kf_node.config.ros_objections import ros_objections
from kf_node.errors import UserError
from kf_node.models import MODELS
from kf_node.sensors import SENSORS
from kf_node.state import STANDARD


def native(model, control=None, **sensors):
    sensors = {kind: {"type": kind, "topic": kind, **more} for kind, more in sensors.items()}
    control = control and {"type": control, "topic": "u"}
    return flattened({"model": model, "control": control, "sensors": sensors})


LINEAR = {"type": "linear", "states": ["px", "vx"], "B": [0, 1], "Q": 1}
NATIVE = [
    native({"type": "planar"}, "twist", odometry={}, imu={}, gnss={}),
    native({"type": "spatial"}, "accel", pose={}, twist={}),
    native({"type": "inertial"}, imu={}, point={}),
    native({"type": "constant_velocity"}, point={}, range={"beacon": [1, 2, 0]}),
    native({"type": "constant_acceleration"}, pose={}),
    native(LINEAR | {"F": 1, "dt": 0.1}, "vector", vector={"H": [1, 0], "R": 1}),
    native(LINEAR | {"A": "0 1; 0 0"}, vector={"H": 1, "R": 1}),
]
FOREIGN = {
    **{name: name for name in ("odom0", "pose0", "twist0", "imu0")},
    **{f"{name}_config": [True] * 15 for name in ("odom0", "odom1", "pose0", "twist0")},
    "imu0_config": [False] * 3 + [True] * 9 + [False] * 3,
    "odom1": "odometry/gps",
    "use_control": True,
    "control_config": [True] * 6,
    "process_noise_covariance": [0.1] * 15,
}
SUFFIXES = [
    *("", "_config", "_differential", "_relative", "_queue_size", "_rejection_threshold"),
    *("_pose_rejection_threshold", "_remove_gravitational_acceleration", "_mount", "_fuse"),
]
FOREIGN_KEYS = [
    *keys.FILTER_KEYS,
    *(name + suffix for name in ("odom0", "odom1", "pose0", "imu0", "imu2") for suffix in SUFFIXES),
    *("model", "model.type", "model.x0.px", "model.process_noise", "sensors.imu0.mount", "datum"),
    *("method", "sensors", "gate.enabled", "use_sim_time", "qos_overrides.a", "two\nlines"),
]

numbers = st.sampled_from([0, 1, -1, 2, 0.5, 1e-9, 1e-320, 1e9, 9e99, -9e99, 1e308, 10**30])
words = st.sampled_from(
    [*MODELS, *SENSORS, *STANDARD, "", " ", "a:b", ":", "y", "1 2; 3", ";", "nan", "é\"'#", "map"]
)
scalars = numbers | words | st.booleans() | st.none()
lengths = st.sampled_from([0, 1, 2, 3, 4, 6, 8, 15, 16])
values = st.one_of(
    scalars,
    lengths.flatmap(lambda n: st.lists(numbers, min_size=n, max_size=n)),
    st.builds(lambda item, n: [item] * n, scalars, lengths | st.just(225)),
    st.lists(scalars | st.lists(scalars, max_size=2), max_size=3),
    st.dictionaries(words, scalars, max_size=2),
)


def mangled(config, names):
    changes = st.dictionaries(st.sampled_from(sorted({*names, *config})), values, max_size=3)
    return changes.map(lambda changed: config | changed)


def every_key(config):
    listed = [key for key, _, _ in parameters_of(build_settings(config))]
    return [*listed, *(key.rpartition(".")[0] or "method" for key in listed)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled")


def loaded_or_refused(folder, tree):
    path = folder / "config.yaml"
    path.write_text(json.dumps(tree))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return load(path)
        except UserError as error:
            refusal = str(error)
    assert refusal.startswith(str(path))
    return None


@settings(max_examples=300)
@given(st.sampled_from([mangled(c, every_key(c)) for c in NATIVE]).flatmap(lambda each: each))
def test_a_mangled_native_config_loads_or_is_refused(folder, config):
    loaded = loaded_or_refused(folder, {"/**": {"ros__parameters": config}})
    assert loaded is None or loaded.settings.sources


@settings(max_examples=100)
@given(mangled(FOREIGN, FOREIGN_KEYS), mangled({"wait_for_datum": True}, keys.NAVSAT_KEYS))
def test_a_mangled_foreign_config_is_refused_or_imports_to_the_same_settings(
    folder, config, navsat
):
    tree = {"ekf": {"ros__parameters": config}, "navsat_transform": {"ros__parameters": navsat}}
    if loaded := loaded_or_refused(folder, tree):
        imported = folder / "imported.yaml"
        imported.write_text(imported_text(folder / "config.yaml")[0], encoding="utf-8")
        assert load(imported).settings == loaded.settings
        assert ros_objections(imported) == []


names = st.sampled_from(["/**", "*", "/", "", "a", "a/*/b", "ros__parameters", "navsat_transform"])
leaves = scalars | st.sampled_from([FOREIGN, NATIVE[0], {"rate": 1}, {"zero_altitude": True}])


@settings(max_examples=150)
@given(st.recursive(leaves, lambda inner: st.dictionaries(names, inner, max_size=3), max_leaves=5))
def test_a_file_of_any_shape_loads_or_is_refused(folder, tree):
    loaded = loaded_or_refused(folder, tree)
    assert loaded is None or loaded.namespace.startswith("/")

import resource
import shutil

import pytest
import yaml
from rosbags.highlevel import AnyReader
from rosbags.interfaces import QosDurability

from kf_node.errors import UserError
from kf_node.messages import Transform, encode
from kf_node.offline.bags import BagWriter, open_bag

TF = "tf2_msgs/msg/TFMessage"
MOUNT = encode(TF, [Transform(5, "base", "imu", (1.0, 2.0, 3.0), (0.0, 0.0, 0.0, 1.0))])
every_form = pytest.mark.parametrize("name", ["out", "out.mcap", "out.db3"])


def write(path, count=1, inputs=(), then=None):
    with BagWriter(path, inputs) as writer:
        for receipt in range(count):
            writer.write("/tf_static", TF, receipt, MOUNT)
        if then:
            raise then


def count_in(path):
    with open_bag(path) as bag:
        return bag.topics["/tf_static"].count


@every_form
def test_rosbags_reads_what_was_written_and_static_transforms_are_latched(tmp_path, name):
    write(tmp_path / name)
    with AnyReader([tmp_path / name]) as reader:
        ((link, _, data),) = reader.messages()
        assert reader.deserialize(data, TF).transforms[0].transform.translation.y == 2.0
        assert link.ext.offered_qos_profiles[0].durability == QosDurability.TRANSIENT_LOCAL
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_the_metadata_keeps_qos_as_text_for_humble(tmp_path):
    write(tmp_path / "out")
    (about,) = yaml.safe_load((tmp_path / "out" / "metadata.yaml").read_text()).values()
    profiles = about["topics_with_message_count"][0]["topic_metadata"]["offered_qos_profiles"]
    assert yaml.safe_load(profiles)[0]["durability"] == 1
    assert about["relative_file_paths"] == ["out.mcap"]


@every_form
def test_our_own_bag_is_replaced_but_only_on_success(tmp_path, name):
    path = tmp_path / "run #1?" / name
    write(path, 1)
    write(path, 2)
    with pytest.raises(KeyboardInterrupt):
        write(path, 3, then=KeyboardInterrupt)
    assert count_in(path) == 2
    assert list(path.parent.iterdir()) == [path]


@every_form
def test_a_disk_that_fills_leaves_nothing(tmp_path, name):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(UserError, match=f"{name} cannot be written"):
            write(tmp_path / name, 5000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


@every_form
def test_an_input_is_kept_even_if_we_wrote_it(tmp_path, name):
    write(tmp_path / name)
    with pytest.raises(UserError, match="overwrite an input"):
        write(tmp_path / name, 2, inputs=[tmp_path / name])
    assert count_in(tmp_path / name) == 1


@every_form
def test_a_bag_without_our_mark_is_kept(tmp_path, name):
    path = tmp_path / name
    write(path)
    file = path / "out.mcap" if path.is_dir() else path
    file.write_bytes(file.read_bytes().replace(b"kf_node", b"someone"))
    with pytest.raises(UserError, match="Choose another output"):
        write(path, 2)
    assert count_in(path) == 1


def test_our_folder_is_kept_once_it_holds_something_else(tmp_path):
    write(tmp_path / "out")
    shutil.copy(tmp_path / "out" / "metadata.yaml", tmp_path / "out" / "notes.txt")
    with pytest.raises(UserError, match="did not write"):
        write(tmp_path / "out")


def test_one_file_of_a_bag_folder_is_not_replaced_by_itself(tmp_path):
    write(tmp_path / "out")
    with pytest.raises(UserError, match="belongs to a recording"):
        write(tmp_path / "out" / "out.mcap")


def test_what_a_bag_cannot_be_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"no \.bag files"):
        write(tmp_path / "old.bag")
    with pytest.raises(UserError, match=r"-1\.000 s"), BagWriter(tmp_path / "out") as writer:
        writer.write("/tf", TF, -(10**9), MOUNT)
    assert not list(tmp_path.iterdir())

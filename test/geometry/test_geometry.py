import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from kf_node.geometry import rotations
from kf_node.geometry.frames import Frames
from kf_node.geometry.geodesy import TangentPlane
from kf_node.messages import Transform
from kf_node.state import SECOND, STANDARD, Layout

VECTORS = np.random.default_rng(0).normal(size=(20, 3)) * np.geomspace(1e-9, 1.2, 20)[:, None]


def test_quaternions_agree_with_scipy():
    for a, b in zip(VECTORS, VECTORS[::-1], strict=True):
        A, B = Rotation.from_rotvec(a), Rotation.from_rotvec(b)
        q = rotations.multiply(rotations.exp(a), rotations.exp(b))
        assert_allclose(rotations.matrix(q), (A * B).as_matrix(), atol=1e-12)
        assert_allclose(rotations.log(q), (A * B).as_rotvec(), atol=1e-12)
        assert_allclose(rotations.rotate(q, b), (A * B).apply(b), atol=1e-12)
        assert_allclose(rotations.to_euler(q), (A * B).as_euler("xyz"), atol=1e-9)


@pytest.mark.parametrize("pitch", [np.pi / 2, -np.pi / 2, np.pi / 2 - 1e-9])
def test_euler_angles_give_the_same_rotation_back_at_ninety_degrees_of_pitch(pitch):
    q = rotations.from_euler(0.4, pitch, -2.0)
    again = rotations.from_euler(*rotations.to_euler(q))
    assert_allclose(rotations.matrix(again), rotations.matrix(q), atol=1e-9)


def test_minus_undoes_plus():
    layout, random = Layout(STANDARD, has_attitude=True), np.random.default_rng(1)
    for _ in range(20):
        x, error = random.normal(size=15).tolist(), random.uniform(-1.5, 1.5, 15).tolist()
        assert_allclose(layout.minus(layout.plus(x, error), x), error, atol=1e-12)


@pytest.mark.parametrize("datum", [(42.3, -83.7, 270), (0, 179.9999, 0), (-89.99, 6, 2800)])
def test_tangent_plane_agrees_with_pyproj_and_inverts(datum):
    pyproj = pytest.importorskip("pyproj")
    peer = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        "+lat_0={} +lon_0={} +h_0={}".format(*datum)
    )
    plane = TangentPlane(*datum)
    for point in np.random.default_rng(2).uniform(-2e4, 2e4, (10, 3)):
        latitude, longitude, altitude = plane.to_geodetic(point)
        assert_allclose(peer.transform(longitude, latitude, altitude), point, atol=1e-5)
        assert_allclose(plane.to_local(latitude, longitude, altitude), point, atol=1e-5)


def test_frames_chain_interpolate_and_refuse_loops():
    frames, still = Frames(), rotations.IDENTITY
    frames.add(Transform(0, "base", "mast", (0, 0, 1), still), static=True)
    frames.add(Transform(0, "base", "wheel", (1, 0, 0), still), static=True)
    for second, yaw in enumerate((0, np.pi)):
        head = Transform(second * SECOND, "mast", "head", (0, 0, 0), rotations.about_z(yaw))
        frames.add(head, static=False)
    frames.add(Transform(0, "head", "base", (5, 5, 5), still), static=True)

    pose = frames.lookup("wheel", "head", SECOND // 2)
    assert_allclose(pose.apply((1, 0, 0)), (-1, 1, 1), atol=1e-12)
    assert frames.is_static("wheel", "mast")
    assert not frames.is_static("wheel", "head")
    assert frames.parent("base") is None
    assert frames.lookup("base", "elsewhere", 0) is None

import pytest


@pytest.fixture
def robot(tmp_path):
    """The other end of the node's topics. It stops the nodes that it starts."""
    from support.live import robot_in

    with robot_in(tmp_path) as robot:
        yield robot

"""How the state moves. A new built-in model is one file and one line in `MODELS`."""

from kf_node.models.base import Model
from kf_node.models.inertial import Inertial
from kf_node.models.kinematic import ConstantAcceleration, ConstantVelocity
from kf_node.models.linear import Linear
from kf_node.models.planar import Planar
from kf_node.models.spatial import Spatial
from kf_node.parameters import parameter

__all__ = ["MODELS", "Model", "parameter"]

MODELS: dict[str, type[Model]] = {
    "linear": Linear,
    "constant_velocity": ConstantVelocity,
    "constant_acceleration": ConstantAcceleration,
    "planar": Planar,
    "spatial": Spatial,
    "inertial": Inertial,
}

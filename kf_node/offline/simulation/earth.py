"""From a tangent plane to WGS 84 coordinates."""

import numpy as np
from numpy.typing import ArrayLike

from kf_node.messages import Fix
from kf_node.offline.simulation.geometry import Array, Triple

_RADIUS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def geodetic(east_north_up: ArrayLike, datum: Triple) -> Array:
    """Latitude and longitude in degrees, and altitude, of points in metres from `datum`."""
    latitude, longitude = np.radians(datum[:2])
    up = np.array([np.cos(longitude), np.sin(longitude), 0.0]) * np.cos(latitude)
    up[2] = np.sin(latitude)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    origin = (_normal_radius(latitude) + datum[2]) * up
    origin[2] -= _axis_offset(latitude)
    axes = np.array([east, np.cross(up, east), up])
    return _from_earth_centred(origin + np.asarray(east_north_up) @ axes)


def displaced(fix: Fix, east: float, north: float) -> Fix:
    """The same fix, some metres away."""
    here = (fix.latitude, fix.longitude, 0.0)
    latitude, longitude, _ = geodetic((east, north, 0.0), here).tolist()
    return fix._replace(latitude=latitude, longitude=longitude)


def _from_earth_centred(points: Array) -> Array:
    x, y, z = points.T
    from_axis = np.hypot(x, y)
    latitude = np.arctan2(z, from_axis)
    for _ in range(7):  # each pass gains over two digits
        latitude = np.arctan2(z + _axis_offset(latitude), from_axis)
    altitude = np.hypot(z + _axis_offset(latitude), from_axis) - _normal_radius(latitude)
    return np.stack([np.degrees(latitude), np.degrees(np.arctan2(y, x)), altitude], axis=-1)


def _normal_radius(latitude: Array) -> Array:
    """The length of the ellipsoid's normal, from the surface to the polar axis."""
    return np.asarray(_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2))


def _axis_offset(latitude: Array) -> Array:
    """How far south of the Earth's centre that normal meets the axis."""
    return np.asarray(_ECCENTRICITY_SQUARED * _normal_radius(latitude) * np.sin(latitude))

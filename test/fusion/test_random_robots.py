"""Whatever the robot and its sensors, fusing them is never much worse than the best one alone."""

import numpy as np
import pytest

from support.driving import assert_sound, run
from support.rovers import FIX, IMU, WHEELS, Rover, config, imu, odometry, poses, rms


@pytest.mark.parametrize("seed", range(24))
def test_estimate_is_about_as_good_as_the_best_single_source(seed):
    random = np.random.default_rng([10, seed])

    def size(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def stated(noise):
        """Drivers state the truth, a guess, or nothing."""
        return float(random.choice([1.0, size(0.1, 30), 0.0])) * noise**2

    has_gyro, has_fixes, has_second = random.random(3) < (0.6, 0.5, 0.3)
    speed, heading = size(0.1, 10), random.uniform(-3, 3) * has_fixes
    bulk = max(speed, 1) ** 0.5  # a fast robot turns gently, and takes time to get going
    turn, leg, ramp = size(0.1, 2) / bulk, size(1, 5), size(0.1, 1) * bulk
    rover = Rover.driven(seed, 20, speed, turn, leg, ramp, heading=heading)
    streams, sensors, odometers = [], {}, []
    for name in ("front", "rear")[: 1 + has_second]:
        noise = size(0.002, 0.05)
        scales = {"speed_scale": random.normal(1, 0.02), "turn_scale": random.normal(1, 0.05)}
        odometers.append(
            rover.wheels(size(8, 50), noise, veer=random.normal(0, 0.005 / max(speed, 1)), **scales)
        )
        streams.append(odometry(*odometers[-1], stated(noise), f"/{name}"))
        sensors[name] = WHEELS | {"topic": f"/{name}"}
    turnings = [None]
    if has_gyro:
        noise = size(5e-4, 0.01)
        turnings.append(
            rover.gyro(size(20, 100), noise, random.normal(0, 0.01) * random.integers(2))
        )
        streams.append(imu(*turnings[-1], stated(noise)))
        sensors["imu"] = IMU
    if has_fixes:
        noise = size(0.01, 1)
        t, places = rover.fixes(size(1, 10), noise)
        streams.append(poses(t, places, noise**2))
        sensors["fix"] = FIX

    model = "spatial" if seed % 6 == 0 else "planar"
    result = run(rover.scenario(*streams), config(model, **sensors))
    for estimate in result.estimates:
        assert_sound(estimate)
    if has_fixes:
        held = places[np.searchsorted(t, rover.t[rover.t > 8]) - 1]
        assert result.between(8).rmse() < 1.1 * rms(held - rover.place[rover.t > 8])
        return
    # Nothing tells which of two odometers has the truer scale, so either may set the standard.
    best = max(min(rover.plain_errors(o, turning)[0] for turning in turnings) for o in odometers)
    assert result.rmse() < 1.5 * best + 0.005 * 20 * speed

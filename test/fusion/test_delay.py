"""A sensor's steady latency is learnt."""

import pytest

from support.driving import run
from support.rovers import FIX, IMU, WHEELS, Rover, config, imu, odometry, poses


def car(seed, late=0.0, rates_late=0.0, **fix):
    rover = Rover.driven(seed, 40, speed=8.0, turn=0.25, leg=4.0, ramp=3.0, heading=2.0)
    (t, speed, turn), (times, rate) = rover.wheels(), rover.gyro(20)
    drive = rover.scenario(
        odometry(t + rates_late, speed, turn),
        imu(times + rates_late, rate),
        poses(*rover.fixes(late=late), 0.05**2),
    )
    return run(drive, config(wheels=WHEELS, imu=IMU, fix=FIX | fix)).between(20, 39)


@pytest.mark.parametrize("late", [0.0, 0.15, 0.4])
def test_fixes_stamped_late_cost_little_accuracy(late):
    result = car(0, late)
    assert result.last.value("fix_delay") == pytest.approx(late, abs=0.02)
    assert result.rmse() < 0.1 + 0.05 * 8.0 * late  # a twentieth of how far the fixes lag
    assert result.nees("px", "py") < 6


def test_rates_stamped_late_do_not_make_the_output_late():
    result = car(1, rates_late=0.1)
    assert result.last.value("fix_delay") == pytest.approx(-0.1, abs=0.02)
    assert result.rmse() < 0.12


def test_delay_can_be_fixed_or_turned_off():
    fixed = car(0, 0.2, time_offset=-0.2, delay_variance=0.0)
    assert "fix_delay" not in fixed.last.names
    assert fixed.rmse() < 0.12
    assert car(0, 0.2, delay_variance=0.0).rmse() > 1

"""Everything that works on recorded or simulated data, with no ROS installed.

Commands      check, convert (`kf import`), initialise/, replay and fleet, simulate, tuning/
Running       playback and routing feed the estimator; tracing records it for smoothing/ and tuning/
Reading       bags/, truth, and simulation/ for made-up data
Writing       outputs/ for estimates, report/, summary and accuracy; all by atomic and progress
"""

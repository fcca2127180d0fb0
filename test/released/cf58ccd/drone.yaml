/**:
  ros__parameters:
    rate: 100.0
    world_frame: map
    base_frame: base_link
    model:
      type: inertial
    sensors:
      imu:
        type: imu
        topic: /imu
      mocap:
        type: pose
        topic: /mocap
        fuse: [px, py, pz, roll, pitch, yaw]
        variance: [2.5e-5, 2.5e-5, 2.5e-5, 1.0e-4, 1.0e-4, 1.0e-4]

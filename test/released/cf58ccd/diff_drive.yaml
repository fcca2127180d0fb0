/**:
  ros__parameters:
    world_frame: odom
    base_frame: base_link
    model:
      type: planar
    sensors:
      wheels:
        type: odometry
        topic: /odom
        fuse: [vx, vy, wz]
      imu:
        type: imu
        topic: /imu
        fuse: [yaw, wz]

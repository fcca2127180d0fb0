/**:
  ros__parameters:
    world_frame: map
    base_frame: base_link
    datum: [42.29, -83.71, 270.0]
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
        fuse: [wz]
      gps:
        type: gnss
        topic: /gps
        fuse: [px, py]

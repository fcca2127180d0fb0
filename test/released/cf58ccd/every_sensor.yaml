/**:
  ros__parameters:
    world_frame: map
    model: {type: inertial}
    sensors:
      imu: {type: imu, topic: /imu, fuse: [yaw, wx, wy, wz, ax, ay, az]}
      wheels: {type: odometry, topic: /odom, fuse: [vx, vy, wz]}
      dvl: {type: twist, topic: /dvl}
      gps: {type: gnss, topic: /gps}
      slam: {type: pose, topic: /pose}
      prism: {type: point, topic: /point}
      range: {type: range, topic: /range, beacon: [1.0, 2.0, 3.0]}
      depth: {type: vector, topic: /depth, fuse: [pz], variance: 0.01}

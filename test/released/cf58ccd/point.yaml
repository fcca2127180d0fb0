/**:
  ros__parameters:
    world_frame: map
    model:
      type: constant_velocity
    sensors:
      tracker:
        type: point
        topic: /position
        fuse: [px, py]

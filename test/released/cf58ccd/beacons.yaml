/**:
  ros__parameters:
    world_frame: map
    base_frame: base_link
    model:
      type: planar
    control:
      type: twist
      topic: /cmd_vel
    sensors:
      a: {type: range, topic: /beacon/a, beacon: [-6.0, -4.0, 0.0]}
      b: {type: range, topic: /beacon/b, beacon: [9.0, -3.0, 0.0]}
      c: {type: range, topic: /beacon/c, beacon: [1.0, 11.0, 0.0]}

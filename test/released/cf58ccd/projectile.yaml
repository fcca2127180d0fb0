/**:
  ros__parameters:
    rate: 10.0
    world_frame: map
    model:
      type: linear
      states: [px, py, vx, vy]
      dt: 0.1
      F: [1.0, 0.0, 0.1,    0.0,
          0.0, 1.0, 0.0,    0.1,
          0.0, 0.0, 0.9999, 0.0,
          0.0, 0.0, 0.0,    0.9999]
      B: 1.0
      Q: 0.1
      x0: [0.0, 0.0, 300.0, 600.0]
      P0: 1.0
    control:
      type: vector
      topic: /gravity
    sensors:
      radar:
        type: vector
        topic: /position
        H: "1 0 0 0; 0 1 0 0"
        R: 500.0

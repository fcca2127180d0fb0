/**:
  ros__parameters:
    rate: 10.0
    model:
      type: linear
      states: [voltage]
      dt: 0.1
      F: 1.0
      Q: 1.0e-5
      x0: 0.5
      P0: 1.0
    sensors:
      meter:
        type: vector
        topic: /voltage
        H: 1.0
        R: 1.0

name: colcon

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  build-and-test:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted]
    runs-on: ubuntu-latest
    container: ros:${{ matrix.distro }}-ros-base
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/kf_node

      - name: Install dependencies
        env:
          PIP_BREAK_SYSTEM_PACKAGES: "1"
        run: |
          apt-get update
          apt-get install --yes python3-pip
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths src --ignore-src --default-yes
          # ROS was built against the system's NumPy, so pip must leave it be.
          numpy=$(python3 -c 'import numpy; print(numpy.__version__)')
          python3 -m pip install rosbags filterpy "numpy==$numpy"

      - name: Build
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build --event-handlers console_direct+
          source install/setup.bash
          python3 -c "import kf_node.kalman._compiled"
          ros2 run kf_node kf --version

      - name: Test
        run: |
          source install/setup.bash
          colcon test --event-handlers console_direct+ --return-code-on-test-failure

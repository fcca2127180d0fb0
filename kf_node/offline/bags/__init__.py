"""Read any ROS 1 or ROS 2 bag as a stream of CDR messages, and write ROS 2 bags.

rosbags converts messages and writes bags. The containers are read here, because its readers refuse
a file that was cut short, and importing them takes longer than reading a short bag.
"""

from kf_node.offline.bags.bag import Bag, Topic, open_bag
from kf_node.offline.bags.writer import BagWriter

__all__ = ["Bag", "BagWriter", "Topic", "open_bag"]

"""The Kalman filter itself: belief, prediction, update and the bank of hypotheses."""

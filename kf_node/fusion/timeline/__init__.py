"""Puts messages in order of time: decoding, clocks, history and rewind."""

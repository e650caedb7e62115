"""Bags, replay, evaluation and the report; the only code that imports rosbags."""

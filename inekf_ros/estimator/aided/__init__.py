"""Runs the filter with aiding sensors, whose measurements may arrive late."""

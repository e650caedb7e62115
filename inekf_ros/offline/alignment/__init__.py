"""Alignment of motion-capture truth with an estimate: clock, world frame and marker pose."""

"""Simulated walking with exact ground truth."""

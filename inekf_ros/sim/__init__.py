"""Simulated walking with exact truth."""

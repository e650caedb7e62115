"""Stamped samples in, estimates out."""

"""Bag readers. From a truncated or damaged file, they return every message that is still intact."""

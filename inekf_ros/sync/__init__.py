"""Puts samples in order on one clock, and rejects those that cannot be real. It knows no filter."""

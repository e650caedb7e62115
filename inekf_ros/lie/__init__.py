"""The groups SO(3) and SE_K(3)."""

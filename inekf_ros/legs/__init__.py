"""URDF chains, kinematics, contact detection and foot models."""

"""`inekf init`: a config from a bag and a URDF. `command.py` names the steps."""

"""`inekf init`: write a config from a bag and a URDF. `command.py` lists the steps."""

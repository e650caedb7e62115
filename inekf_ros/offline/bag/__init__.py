"""Reading bags. A truncated or damaged file gives all the messages that it still holds."""

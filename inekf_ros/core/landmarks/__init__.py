"""Point landmarks in the state (section 12), shared by `Filter` and the aiding sensors."""

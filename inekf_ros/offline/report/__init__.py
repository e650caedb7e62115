"""The HTML report that says how far a run can be trusted, made from its output folder alone."""

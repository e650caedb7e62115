"""The invariant smoother: a backward pass over what the filter did (docs/smoother.md)."""

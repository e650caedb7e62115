"""Runs one experiment: `python benchmarks/papers EXPERIMENT [OPTIONS]`."""

import sys
from importlib import import_module
from pathlib import Path

EXPERIMENTS = "convergence", "log_linear", "distributions", "observability", "monte_carlo"

if len(sys.argv) < 2 or sys.argv[1] not in EXPERIMENTS:
    sys.exit(f"Name one experiment: {', '.join(EXPERIMENTS)}.")
sys.path[0] = str(Path(__file__).resolve().parents[1])  # they import the other benchmarks
import_module(f"papers.{sys.argv.pop(1)}").main()

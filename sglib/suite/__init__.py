"""What the notebooks stand on: sweeps, rates, verdicts and the report."""

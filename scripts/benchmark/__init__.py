"""Measures Bidcast beside its peers. `scripts/bench` runs it."""

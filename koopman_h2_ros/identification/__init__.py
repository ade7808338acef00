"""Observables, EDMD, polytopes and validation."""

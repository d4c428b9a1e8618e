"""Reads the store, calls the analysis and writes results."""

"""Counters, conversions and quality flags. Pure: no I/O and no clock."""

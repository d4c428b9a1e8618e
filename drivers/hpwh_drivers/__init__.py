"""Drivers for the sensors of a water heater field study, usable without the daemon.

`hpwh_drivers.contract` holds what they have in common; each device has its own module.
"""

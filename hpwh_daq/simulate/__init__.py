"""A water heater model and the device emulators that measure it."""

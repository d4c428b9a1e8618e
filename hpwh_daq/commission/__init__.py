"""Finding devices, catching wiring mistakes and calibrating sensors on site."""

"""One emulator per driver."""

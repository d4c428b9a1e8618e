"""Physics and statistics on arrays: no I/O, no clock, no database."""

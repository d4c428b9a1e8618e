"""The site file: its models, units and roles."""

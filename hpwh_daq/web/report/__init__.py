"""The report: one HTML file that answers the protocol's research questions."""

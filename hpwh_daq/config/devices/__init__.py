"""The site-file settings of each driver, and how they become a driver."""

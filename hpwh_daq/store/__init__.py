"""The SQLite database. docs/database.md describes the format."""

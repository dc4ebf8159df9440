"""The Python client of Weir."""

"""The built-in tests and bands, and their parts."""

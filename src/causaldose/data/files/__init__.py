"""The parts of `read_table`: one module a format, and those that the formats share."""

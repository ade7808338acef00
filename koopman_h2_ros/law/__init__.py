"""What a controller file holds: the gain, its limits and margins, and the tables for moves."""

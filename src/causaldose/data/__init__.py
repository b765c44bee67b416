"""From the user's file or table to a checked sample."""

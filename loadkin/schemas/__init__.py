"""The columns of every table, be it in a lake or in memory."""

"""Exchanging data with other systems: rows from databases, and forecasts to files, tables and webhooks."""

"""Fetching weather for users who have no weather files."""

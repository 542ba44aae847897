"""Totals over meters and over days: groups, daily energy and daily peaks, from sample paths."""

"""Calendars of closures and events: tables as people type them, and iCalendar files."""

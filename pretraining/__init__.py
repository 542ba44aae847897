"""Trains the starter model. docs/how-it-works.md says what it is and what it lacks."""

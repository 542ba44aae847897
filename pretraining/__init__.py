"""Trains the starter model. docs/starter.md is its model card."""

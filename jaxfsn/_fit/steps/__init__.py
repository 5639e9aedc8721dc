"""The kinds of step that a descent can take."""

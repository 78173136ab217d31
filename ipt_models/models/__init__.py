"""The catalogue: one file for each kind of question."""

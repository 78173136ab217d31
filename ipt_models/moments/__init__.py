"""The moment conditions that define a model, each unaware of how rows are weighted."""

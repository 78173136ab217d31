"""The public functions. Each says which rows form its arms, and what population is the target."""

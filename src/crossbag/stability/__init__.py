"""Private: the seed error, the stopping rule, and what they ask of a final stage."""

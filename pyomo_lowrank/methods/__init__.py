"""The algorithms. Each takes a `Search` and a structure, offers the search what it finds, and returns a lower bound."""

"""Planning a scenario's work, doing what is missing, and storing it."""

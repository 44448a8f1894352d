"""The steps of the acceptance test, and the fixture through which they reach the string."""

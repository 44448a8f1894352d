"""The programs that CMUs run in a working battery, and the master unit that listens to them."""

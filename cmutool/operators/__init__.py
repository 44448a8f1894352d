"""Who answers a run's questions: a person, a pipe, a simulated operator or nobody."""

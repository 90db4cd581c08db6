"""The published methods, as recipes of parts: decomposer, lag selection, learner, sum."""

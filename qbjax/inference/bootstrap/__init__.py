"""The double bootstrap of a minimum-distance estimate, and the J test that rests on it."""

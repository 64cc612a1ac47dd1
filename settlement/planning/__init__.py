"""Planning studies: what a community would pay with new equipment or perfect foresight."""

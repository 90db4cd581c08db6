"""Playing a history file to a broker, as a plant's gateway would have sent it."""

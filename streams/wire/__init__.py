"""Convert between the public topics' JSON messages and the stages' events."""

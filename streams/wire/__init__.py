"""The public topics' JSON messages, to and from the stages' events."""

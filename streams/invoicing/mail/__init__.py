"""E-mail to the members: what each is sent, in which words, and how it gets there."""

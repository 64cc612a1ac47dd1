"""The members' accounts: what each one owes, and the rules on what may be posted to them."""

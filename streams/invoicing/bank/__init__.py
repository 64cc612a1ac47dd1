"""Reconcile bank statements with the members' accounts."""

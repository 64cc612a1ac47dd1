"""Invoices for people and banks: PDFs with e-invoices inside, and SEPA files."""

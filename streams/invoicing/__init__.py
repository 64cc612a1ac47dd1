"""Render invoices as PDFs with embedded e-invoices, and write SEPA payment files."""

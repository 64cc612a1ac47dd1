"""Reading tables: from a file's bytes to cells, numbers and times."""

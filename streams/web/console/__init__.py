"""The console: the dashboard's pages, with the forms by which a treasurer keeps the books."""

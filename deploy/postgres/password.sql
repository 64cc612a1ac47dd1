-- For psql 15 or newer: give the ledger's user the password that the sink and the dashboard have.
\set ON_ERROR_STOP on
\getenv password NEW_PASSWORD
SET log_min_error_statement = panic;  -- a failure would otherwise put the password in the log
ALTER ROLE wattpool PASSWORD :'password';

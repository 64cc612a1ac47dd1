-- Money is in micros, energy in Wh, and times are seconds since 1970 in UTC.
-- PostgreSQL gets the same tables, with the types that postgres.py puts in.
-- A format only adds to the one before, so a migration runs the sections that a ledger lacks.

-- Format 1.

-- The stored inputs and the stages' state. `verify` replays the inputs.
CREATE TABLE deliveries (number INTEGER PRIMARY KEY, digest TEXT NOT NULL);
CREATE TABLE inputs (number INTEGER PRIMARY KEY, event BLOB NOT NULL);
CREATE TABLE state (
    stage TEXT, key TEXT, crc32 INTEGER NOT NULL, value BLOB NOT NULL, PRIMARY KEY (stage, key)
);

-- A sink's ledger has neither, but stores the offsets that it has consumed.
CREATE TABLE positions (
    topic TEXT, partition INTEGER, next_offset INTEGER NOT NULL, PRIMARY KEY (topic, partition)
);

-- What the dashboard needs first: the clock, the first and last billed hour, and a count of writes.
CREATE TABLE communities (
    community TEXT PRIMARY KEY, timezone TEXT, currency TEXT, first_s INTEGER, last_s INTEGER,
    changes INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE names (
    community TEXT, member TEXT, name TEXT NOT NULL, PRIMARY KEY (community, member)
);

-- Bills hold only integers, which keeps millions of them small. The view `billing` has the names.
CREATE TABLE members (
    number INTEGER PRIMARY KEY, community TEXT NOT NULL, member TEXT NOT NULL,
    UNIQUE (community, member)
);
CREATE TABLE methods (
    number INTEGER PRIMARY KEY, rule TEXT NOT NULL, method TEXT NOT NULL, UNIQUE (rule, method)
);
CREATE TABLE bills (
    start_s INTEGER NOT NULL,
    member_number INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    coalition INTEGER NOT NULL,
    method_number INTEGER NOT NULL,
    estimated INTEGER NOT NULL,
    consumed_wh INTEGER NOT NULL,
    produced_wh INTEGER NOT NULL,
    forecast_wh INTEGER NOT NULL,
    battery_wh INTEGER NOT NULL,
    battery_level_mwh INTEGER NOT NULL,
    grid_import_wh INTEGER NOT NULL,
    grid_export_wh INTEGER NOT NULL,
    shared_in_wh INTEGER NOT NULL,
    shared_out_wh INTEGER NOT NULL,
    grid_micros INTEGER NOT NULL,
    fee_micros INTEGER NOT NULL,
    transfer_micros INTEGER NOT NULL,
    amount_micros INTEGER NOT NULL,
    adjustment_micros INTEGER NOT NULL,
    alone_micros INTEGER NOT NULL,
    solo_micros INTEGER NOT NULL,
    stored_micros INTEGER NOT NULL,
    error_micros INTEGER NOT NULL,
    PRIMARY KEY (start_s, member_number, revision)
) WITHOUT ROWID;
CREATE VIEW billing AS
SELECT members.community, members.member, methods.rule, methods.method, bills.*
FROM bills
JOIN members ON members.number = bills.member_number
JOIN methods ON methods.number = bills.method_number;

-- How each hour was formed. Who was in which coalition is in `bills`.
CREATE TABLE formations (
    community TEXT NOT NULL,
    start_s INTEGER NOT NULL,
    revision INTEGER NOT NULL,
    method TEXT NOT NULL,
    expected_saving_micros INTEGER NOT NULL,
    upper_bound_micros INTEGER NOT NULL,
    optimal INTEGER NOT NULL,
    price_of_anarchy_by_saving REAL,
    price_of_anarchy_by_cost REAL,
    PRIMARY KEY (community, start_s, revision)
) WITHOUT ROWID;

-- `record` is the JSON of the topic of the same name.
CREATE TABLE statements (
    community TEXT NOT NULL,
    period TEXT NOT NULL,
    member TEXT NOT NULL,
    revision INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (community, period, member, revision)
) WITHOUT ROWID;
CREATE TABLE rejected (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, community TEXT, code TEXT,
    record TEXT NOT NULL
);
CREATE INDEX rejected_by_code ON rejected (community, code);

-- Format 2.

-- The files that `run` has loaded, by the SHA-256 of their content.
CREATE TABLE files (number INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, name TEXT NOT NULL);
CREATE TABLE restatements (
    community TEXT NOT NULL,
    number INTEGER NOT NULL,
    period TEXT NOT NULL,
    member TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (community, number, period, member)
);
CREATE TABLE unbilled (
    community TEXT NOT NULL, revision INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (community, revision)
);
-- Extends `formations` for the method `stable`.
CREATE TABLE stability (
    community TEXT, start_s INTEGER, revision INTEGER, stable INTEGER NOT NULL,
    PRIMARY KEY (community, start_s, revision)
) WITHOUT ROWID;
CREATE TABLE schedules (
    community TEXT NOT NULL, number INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (community, number)
);
CREATE INDEX estimated_bills ON bills (start_s, member_number, revision) WHERE estimated = 1;
CREATE TABLE invoices (
    community TEXT NOT NULL, number TEXT NOT NULL, member TEXT NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (community, number)
);

-- Only format 2 wrote these three tables and `links`. They become postings.
-- `paid_by` is `community` if a payment run settles the document, and else `member`.
CREATE TABLE drawn (
    community TEXT NOT NULL, number TEXT NOT NULL, paid_by TEXT NOT NULL, due_date TEXT NOT NULL,
    sha256 TEXT NOT NULL, pdf BLOB NOT NULL, PRIMARY KEY (community, number)
);
CREATE TABLE payment_runs (
    community TEXT NOT NULL, run INTEGER NOT NULL, date TEXT NOT NULL, debits BLOB, transfers BLOB,
    written INTEGER NOT NULL, PRIMARY KEY (community, run)
);
CREATE TABLE payments (
    community TEXT NOT NULL, number TEXT NOT NULL, run INTEGER NOT NULL,
    PRIMARY KEY (community, number)
);

-- How often a member's link has been revoked.
CREATE TABLE links (
    community TEXT NOT NULL, member TEXT NOT NULL, generation INTEGER NOT NULL,
    PRIMARY KEY (community, member)
);

-- Compressed blocks, as there are several for each bill. `wattpool export` lists them.
CREATE TABLE setpoints (
    number INTEGER PRIMARY KEY, community TEXT NOT NULL, first_s INTEGER NOT NULL,
    last_s INTEGER NOT NULL, block BLOB NOT NULL
);
CREATE INDEX setpoints_by_time ON setpoints (community, last_s, first_s);

-- A sink's notes on the topics that it follows, and its copy of what `explain` needs of the state.
CREATE TABLE followed (kind TEXT, key TEXT, value BLOB NOT NULL, PRIMARY KEY (kind, key));

-- Format 3.

CREATE TABLE postings (
    community TEXT NOT NULL, number INTEGER NOT NULL, kind TEXT NOT NULL, member TEXT,
    record TEXT NOT NULL, PRIMARY KEY (community, number)
);
CREATE INDEX postings_by_kind ON postings (community, kind);

-- These two hold names, addresses and accounts. So they are in no topic, and can be erased.
-- A PDF or a payment file, which a posting names by its digest.
CREATE TABLE attachments (
    community TEXT NOT NULL, sha256 TEXT NOT NULL, name TEXT NOT NULL, written INTEGER NOT NULL,
    content BLOB NOT NULL, PRIMARY KEY (community, sha256)
);
-- What the statements say about a bank line. `number` is its posting's, and `entry` is JSON.
CREATE TABLE bank_lines (
    community TEXT NOT NULL, number INTEGER NOT NULL, entry TEXT NOT NULL,
    PRIMARY KEY (community, number)
);

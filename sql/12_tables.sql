
-- What the scheduler remembers of each table. It is not dumped: a restored table starts anew.

CREATE UNLOGGED TABLE statkeeper._tables (
    relid oid PRIMARY KEY,
    last_full timestamptz,
    n_rows float8 NOT NULL,
    pages bigint NOT NULL,
    file oid NOT NULL,
    seen_analysis timestamptz,
    counters_lost boolean NOT NULL,
    children bigint NOT NULL,
    children_written bigint NOT NULL,
    unfillable_gaps bigint[] NOT NULL,
    narrowings_left int NOT NULL,
    watched smallint[] NOT NULL,
    skipped smallint[] NOT NULL,
    wants_index boolean NOT NULL,
    last_partial timestamptz,
    refreshed_changes float8 NOT NULL,
    uncovered float8 NOT NULL,
    -- The automatic full analyses, in seconds since 2000, and the pause after each.
    pause_starts float8[] NOT NULL,
    pause_lengths float8[] NOT NULL,
    -- One element for each task: full, partial, repair, index.
    failures int[] NOT NULL,
    last_failures float8[] NOT NULL,
    costs float8[] NOT NULL,
    indexes oid[] NOT NULL
) WITH (fillfactor = 70);

CREATE VIEW statkeeper._table_rows WITH (security_barrier) AS
SELECT relid, n_rows, children_written, last_full, last_partial, pause_starts, pause_lengths, failures
FROM statkeeper._tables
WHERE statkeeper._sees(relid);

CREATE FUNCTION statkeeper._cached_table(relid oid, OUT n_rows float8, OUT pages bigint, OUT last_partial timestamptz)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_table';
COMMENT ON FUNCTION statkeeper._cached_table IS 'Internal: a table''s size and last refresh, if shared memory has them.';

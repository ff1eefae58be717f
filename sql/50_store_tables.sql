-- Stored statistics. A `document` is in the format of export_stats, with an "id" on each of its parts.

CREATE TABLE statkeeper._locks (
    relid oid PRIMARY KEY,
    -- What the planner is told in place of pg_class's counts. The library reads these first two columns by number.
    sizes jsonb NOT NULL,
    -- False for a partition that is only locked because its parent is.
    own boolean NOT NULL,
    -- The table's autovacuum_analyze_threshold before the lock replaced it.
    threshold text,
    -- The partitions that the lock has met, by which it tells the attached and the detached ones.
    children oid[] NOT NULL,
    -- _lock_stamp when the catalogs last agreed with the document. NULL if they have yet to.
    stamp bigint,
    -- True between the first row that a statement edits and the statement's end.
    editing boolean NOT NULL DEFAULT false,
    locked_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    document jsonb NOT NULL
);

-- The history must survive a crash and stay out of publications, and of all relations only a materialized view does
-- both. The library adds rows to it directly. A refresh, by anyone, drops just the versions that have expired.
CREATE SEQUENCE statkeeper._versions;

CREATE FUNCTION statkeeper._history_to_keep()
RETURNS TABLE (relid oid, version bigint, saved_at timestamptz, source text, stamp bigint, analyzed_at timestamptz,
               n_rows bigint, document jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF to_regclass('statkeeper._kept_history') IS NOT NULL THEN
        RETURN QUERY SELECT * FROM statkeeper._kept_history;
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._history_to_keep IS 'Internal: the rows that a refresh leaves in the history.';

CREATE MATERIALIZED VIEW statkeeper._history USING heap AS SELECT * FROM statkeeper._history_to_keep();
CREATE INDEX _history_of_table ON statkeeper._history (relid, version);

-- A table keeps its last measured version, its last 100, and of the older ones the first and the last of each period.
-- Periods grow with age, each a multiple of the one before, so that a version which has expired never counts again.
-- Beyond the last two, no more are kept than fit in 32 MB and 300 versions, and those that bound a longer period first.
--
-- For the retention, a version's age counts from when the next one replaced it. Otherwise the analysis that flips a plan
-- on a quiet table would expire the very version to go back to.
CREATE VIEW statkeeper._kept_history AS
WITH ranked AS (
    SELECT *, row_number() OVER newer AS place, lag(saved_at) OVER newer AS replaced_at,
           lead(saved_at) OVER newer AS previous_at,
           max(version) FILTER (WHERE source IN ('full', 'core', 'partial')) OVER newer AS measured
    FROM statkeeper._history
    WINDOW newer AS (PARTITION BY relid ORDER BY version DESC)
), thinned AS (
    SELECT *, row_number() OVER precedence AS rank, sum(pg_column_size(document)) OVER precedence AS bytes
    FROM ranked,
         LATERAL (SELECT max(until_age) FROM (VALUES (interval '5 min', interval '2 h'), ('1 h', '1 day'),
                                                     ('1 day', '32 days'), ('7 days', '1000 years')) periods (length, until_age)
                  WHERE date_bin(length, previous_at, '2001-01-01 00:00+00')
                        IS DISTINCT FROM date_bin(length, replaced_at, '2001-01-01 00:00+00')) bound (until_age)
    WHERE place = 1 OR version = measured
       OR (place <= 100 OR now() - saved_at < until_age)
          AND replaced_at >= now() - coalesce(current_setting('statkeeper.history_retention', true), '31d')::interval
    WINDOW precedence AS (PARTITION BY relid ORDER BY place > 2, until_age DESC NULLS LAST, version DESC)
)
SELECT relid, version, saved_at, source, stamp, analyzed_at, n_rows, document
FROM thinned
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relid) AND (place <= 2 OR version = measured OR rank <= 300 AND bytes <= 32 << 20);

-- Tables whose row was deleted from table_stats.
CREATE TABLE statkeeper._deleted (
    relid oid PRIMARY KEY,
    analyzed_at timestamptz,
    -- The columns whose rows have been inserted since, with 0 for the table's own row.
    inserted smallint[] NOT NULL DEFAULT '{}',
    -- True if the deletion undid an edit or a lock, and so hides nothing.
    shown boolean NOT NULL DEFAULT false
);

CREATE FUNCTION statkeeper._analyzed_at(relid oid) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN greatest(pg_stat_get_last_analyze_time(relid), pg_stat_get_last_autoanalyze_time(relid));
COMMENT ON FUNCTION statkeeper._analyzed_at IS 'Internal: when anyone last analyzed a table. NULL after a crash.';

-- Times are compared for equality only, because the clock may have been set back.
CREATE VIEW statkeeper._hidden AS
SELECT relid, inserted
FROM statkeeper._deleted
WHERE NOT shown AND (statkeeper._analyzed_at(relid) IS NULL OR statkeeper._analyzed_at(relid) = analyzed_at);
COMMENT ON VIEW statkeeper._hidden IS 'Internal: tables whose statistics were deleted, and not collected again since.';
COMMENT ON COLUMN statkeeper._hidden.relid IS 'The table.';
COMMENT ON COLUMN statkeeper._hidden.inserted IS 'The columns whose rows were inserted since, with 0 for the table.';

CREATE FUNCTION statkeeper._stamp(relid oid) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT hashtextextended(concat(
                string_agg(concat(s.xmin, s.ctid), '' ORDER BY s.ctid),
                (SELECT string_agg(concat(d.xmin, d.ctid), '' ORDER BY d.ctid)
                 FROM pg_statistic_ext e JOIN pg_statistic_ext_data d ON stxoid = e.oid WHERE stxrelid = relid)), 0)
            FROM pg_statistic s
            WHERE starelid = ANY (relid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid)));
END $$;
COMMENT ON FUNCTION statkeeper._stamp IS 'Internal: a number that changes whenever anyone writes a table''s statistics.';

CREATE FUNCTION statkeeper._children(relid oid) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT inhrelid FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid
             WHERE inhparent = relid AND relpersistence <> 't' ORDER BY 1);
COMMENT ON FUNCTION statkeeper._children IS 'Internal: a table''s direct partitions and children.';

CREATE FUNCTION statkeeper._threshold(relid oid) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT option_value FROM pg_class, pg_options_to_table(reloptions)
        WHERE oid = relid AND option_name = 'autovacuum_analyze_threshold');
COMMENT ON FUNCTION statkeeper._threshold IS 'Internal: a table''s own autovacuum_analyze_threshold.';

-- ALTER TABLE would fire the application's event triggers, and refuses a table that the calling query reads.
CREATE FUNCTION statkeeper._set_threshold(relid oid, threshold text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    UPDATE pg_class
    SET reloptions = nullif(CASE
        WHEN statkeeper._threshold(relid) IS NULL THEN reloptions || ('autovacuum_analyze_threshold=' || threshold)
        ELSE array_remove(array_replace(reloptions, 'autovacuum_analyze_threshold=' || statkeeper._threshold(relid),
                                        'autovacuum_analyze_threshold=' || threshold), NULL) END, '{}')
    WHERE oid = relid AND relkind IN ('r', 'm') AND statkeeper._threshold(relid) IS DISTINCT FROM threshold;
END;
COMMENT ON FUNCTION statkeeper._set_threshold IS 'Internal: sets or resets a table''s autovacuum_analyze_threshold.';

CREATE FUNCTION statkeeper._lock_stamp(relid oid) RETURNS bigint
LANGUAGE sql STABLE
RETURN hashtextextended(concat(
    statkeeper._stamp(relid), statkeeper._children(relid), statkeeper._threshold(relid),
    ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid AND indisvalid ORDER BY 1),
    (SELECT array_agg(oid ORDER BY oid) FROM pg_statistic_ext WHERE stxrelid = relid)), 0);
COMMENT ON FUNCTION statkeeper._lock_stamp IS 'Internal: a number that changes whenever a lock may need repair.';

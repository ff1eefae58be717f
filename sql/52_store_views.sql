-- What the planner believes, as views that can be edited.

CREATE VIEW statkeeper.table_stats WITH (security_barrier) AS
SELECT c.oid::regclass AS rel,
       round((size ->> 'n_rows')::numeric)::bigint AS n_rows,
       (size ->> 'pages')::bigint AS heap_pages,
       (SELECT coalesce(sum(coalesce((l.sizes -> 'indexes' -> i.oid::text ->> 'pages')::bigint, i.relpages)), 0)::bigint
        FROM pg_index JOIN pg_class i ON i.oid = indexrelid
        WHERE indrelid = c.oid AND indisvalid AND i.relkind = 'i') AS index_pages,
       l.relid IS NOT NULL AS locked,
       greatest(statkeeper._analyzed_at(c.oid),
                (SELECT saved_at FROM statkeeper._history WHERE relid = c.oid ORDER BY version DESC LIMIT 1)) AS updated_at
FROM pg_class c
LEFT JOIN statkeeper._locks l ON l.relid = c.oid
LEFT JOIN statkeeper._hidden h ON h.relid = c.oid
LEFT JOIN statkeeper._cached_table(c.oid) m ON true
CROSS JOIN coalesce(l.sizes -> 'table', statkeeper._catalog_size(c) || jsonb_strip_nulls(to_jsonb(m)), statkeeper._catalog_size(c)) size
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND statkeeper._sees(c.oid)
  AND (l.relid IS NOT NULL OR (h.relid IS NULL OR 0 = ANY (h.inserted))
       AND (c.reltuples >= 0 OR EXISTS (SELECT FROM pg_statistic WHERE starelid = c.oid)));

COMMENT ON VIEW statkeeper.table_stats IS
    'The size that the planner believes each table to have. Editing a row locks the table''s statistics; deleting it undoes the edits and the lock.';
COMMENT ON COLUMN statkeeper.table_stats.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.table_stats.n_rows IS 'Its rows. The planner scales this as the table''s pages grow or shrink.';
COMMENT ON COLUMN statkeeper.table_stats.heap_pages IS 'Its pages when it had that many rows.';
COMMENT ON COLUMN statkeeper.table_stats.index_pages IS 'The pages of all its indexes.';
COMMENT ON COLUMN statkeeper.table_stats.locked IS 'Whether its statistics are locked.';
COMMENT ON COLUMN statkeeper.table_stats.updated_at IS 'When it was last analyzed, or a version of its statistics saved.';

CREATE FUNCTION statkeeper._cached_column(relid oid, attnum smallint, inherited boolean)
RETURNS TABLE (null_frac real, avg_width int, n_distinct real, common_vals text[], common_freqs real[], bounds text[])
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_column';
COMMENT ON FUNCTION statkeeper._cached_column IS
    'Internal: a column''s statistics, if shared memory has newer ones than the catalog, less what the caller may not see.';

-- A cast through text would not do, because a type may separate its values with something else than a comma.
CREATE FUNCTION statkeeper._texts(list anyarray) RETURNS text[]
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_texts';
COMMENT ON FUNCTION statkeeper._texts IS 'Internal: each element of an array as text.';

CREATE VIEW statkeeper.column_stats WITH (security_barrier) AS
SELECT c.oid::regclass AS rel,
       a.attname::text COLLATE "default" AS column_name,
       s.stainherit AS inherited,
       coalesce(m.null_frac, s.stanullfrac) AS null_frac,
       coalesce(m.avg_width, s.stawidth) AS avg_width,
       coalesce(m.n_distinct, s.stadistinct) AS n_distinct,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_vals WHEN readable THEN statkeeper._texts(CASE 1
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END) END AS most_common_vals,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_freqs WHEN readable THEN CASE 1
           WHEN stakind1 THEN stanumbers1 WHEN stakind2 THEN stanumbers2 WHEN stakind3 THEN stanumbers3
           WHEN stakind4 THEN stanumbers4 WHEN stakind5 THEN stanumbers5 END END AS most_common_freqs,
       CASE WHEN m.null_frac IS NOT NULL THEN m.bounds WHEN readable THEN statkeeper._texts(CASE 2
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END) END AS histogram_bounds,
       CASE 3
           WHEN stakind1 THEN stanumbers1[1] WHEN stakind2 THEN stanumbers2[1] WHEN stakind3 THEN stanumbers3[1]
           WHEN stakind4 THEN stanumbers4[1] WHEN stakind5 THEN stanumbers5[1] END AS correlation
FROM pg_statistic s
JOIN pg_class c ON c.oid = s.starelid
JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = s.staattnum AND NOT a.attisdropped
LEFT JOIN statkeeper._hidden h ON h.relid = c.oid
LEFT JOIN statkeeper._cached_column(c.oid, a.attnum, s.stainherit) m ON true
CROSS JOIN statkeeper._reads(c.oid, a.attnum) readable
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND (h.relid IS NULL OR a.attnum = ANY (h.inserted))
  AND statkeeper._sees_findings(c.oid, a.attnum);

COMMENT ON VIEW statkeeper.column_stats IS
    'What the planner believes about each column. Editing, inserting or deleting a row locks the table''s statistics.';
COMMENT ON COLUMN statkeeper.column_stats.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.column_stats.column_name IS 'The column.';
COMMENT ON COLUMN statkeeper.column_stats.inherited IS 'Whether the row describes the table together with its partitions or children.';
COMMENT ON COLUMN statkeeper.column_stats.null_frac IS 'The share of rows that are NULL.';
COMMENT ON COLUMN statkeeper.column_stats.avg_width IS 'The mean width of a value, in bytes.';
COMMENT ON COLUMN statkeeper.column_stats.n_distinct IS 'The number of distinct values. From -1 to 0 it is a share of the rows, negated; 0 is unknown.';
COMMENT ON COLUMN statkeeper.column_stats.most_common_vals IS 'The most common values. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.most_common_freqs IS 'The share of rows that has each of them. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.histogram_bounds IS 'Ascending values that split the other rows into equal parts. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.correlation IS 'How well the order of the values follows that of the rows on disk, from -1 to 1.';

CREATE VIEW statkeeper.stats_history WITH (security_barrier) AS
SELECT c.oid::regclass AS rel, h.version, h.saved_at, h.source, h.n_rows
FROM statkeeper._kept_history h JOIN pg_class c ON c.oid = h.relid
WHERE statkeeper._sees(c.oid);

COMMENT ON VIEW statkeeper.stats_history IS 'The saved versions of each table''s statistics, for restore_stats and diff_stats.';
COMMENT ON COLUMN statkeeper.stats_history.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.stats_history.version IS 'The version''s number. A later one is higher, and no two tables share one.';
COMMENT ON COLUMN statkeeper.stats_history.saved_at IS 'When it was saved.';
COMMENT ON COLUMN statkeeper.stats_history.source IS 'What made it: full (our analysis), core (ANALYZE or autovacuum), partial, edit, restore or import.';
COMMENT ON COLUMN statkeeper.stats_history.n_rows IS 'The table''s rows in that version.';

CREATE FUNCTION statkeeper._edit_table() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_table';
CREATE FUNCTION statkeeper._edit_column() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_column';
CREATE FUNCTION statkeeper._finish_edits() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_finish_edits';
COMMENT ON FUNCTION statkeeper._edit_table IS 'Internal: carries out a change to a row of table_stats.';
COMMENT ON FUNCTION statkeeper._edit_column IS 'Internal: carries out a change to a row of column_stats.';
COMMENT ON FUNCTION statkeeper._finish_edits IS 'Internal: saves one version of each table that a statement edited.';

CREATE TRIGGER start BEFORE UPDATE ON statkeeper.table_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._edit_table();
CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.table_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_table();
CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.column_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_column();
CREATE TRIGGER finish AFTER INSERT OR UPDATE ON statkeeper.table_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();
CREATE TRIGGER finish AFTER INSERT OR UPDATE OR DELETE ON statkeeper.column_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();

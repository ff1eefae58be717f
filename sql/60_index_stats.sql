
-- Samples of B-trees

-- What users have stored. A figure is here or among the samples, and never in both.
CREATE TABLE statkeeper._index_stats (
    relid oid,
    indexid oid,
    stat_name text,
    stat_value bigint NOT NULL,
    sample_size bigint,
    updated_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (relid, indexid, stat_name)
);

CREATE UNLOGGED TABLE statkeeper._index_samples (
    LIKE statkeeper._index_stats INCLUDING DEFAULTS,
    -- On n_diff_pfx01: what decides whether it is the better figure for the planner.
    first_count jsonb,
    PRIMARY KEY (relid, indexid, stat_name)
);

CREATE VIEW statkeeper._sample_rows WITH (security_barrier) AS
SELECT relid, indexid, stat_name, CASE WHEN statkeeper._sees_index_figure(relid, stat_name) THEN stat_value END AS stat_value,
       sample_size, updated_at
FROM statkeeper._index_samples
WHERE statkeeper._sees(relid);

CREATE FUNCTION statkeeper._index_counts(table_id oid) RETURNS SETOF statkeeper._index_stats LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM statkeeper._index_stats WHERE relid = table_id
    UNION ALL
    SELECT * FROM statkeeper._on_primary(NULL::statkeeper._sample_rows, table_id);
END;
COMMENT ON FUNCTION statkeeper._index_counts IS 'Internal: the stored and the sampled figures of a table''s indexes.';

CREATE VIEW statkeeper.index_stats WITH (security_barrier) AS
SELECT s.relid::regclass AS rel, c.relname::text COLLATE "default" AS index_name, s.stat_name,
       CASE WHEN statkeeper._sees_index_figure(s.relid, s.stat_name) THEN s.stat_value END AS stat_value, s.sample_size,
       CASE s.stat_name
           WHEN 'size' THEN 'Pages in the index'
           WHEN 'n_leaf_pages' THEN 'Leaf pages in the index'
           ELSE (SELECT string_agg(coalesce(a.attname::text, statkeeper._index_key(s.indexid, n), '?'), ',' ORDER BY n)
                 FROM generate_series(1, right(s.stat_name, 2)::int) n
                 LEFT JOIN pg_attribute a ON a.attrelid = s.relid AND a.attnum = i.indkey[n - 1])
       END AS description,
       s.updated_at
FROM (SELECT * FROM statkeeper._index_stats
      UNION ALL
      SELECT * FROM statkeeper._on_primary(NULL::statkeeper._sample_rows)) s
JOIN pg_index i ON i.indexrelid = s.indexid AND i.indrelid = s.relid
JOIN pg_class c ON c.oid = s.indexid
WHERE statkeeper._sees(s.relid);

CALL statkeeper._describe('statkeeper.index_stats',
    'What samples of B-trees found. An UPDATE or INSERT locks the table''s statistics, and one of n_diff_pfx01 reaches the planner.',
    'rel', 'The table.',
    'index_name', 'The index.',
    'stat_name', 'size, n_leaf_pages, or n_diff_pfxNN for the distinct values of the first NN key columns.',
    'stat_value', 'Pages, or distinct values that have a live row, where NULL counts as one. The latter are shown to the owner and to roles that may read the table.',
    'sample_size', 'The leaf pages that a distinct count was taken from.',
    'description', 'The columns of the prefix, or what is counted.',
    'updated_at', 'When it was sampled or edited.');

CREATE FUNCTION statkeeper._edit_index() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_index';
COMMENT ON FUNCTION statkeeper._edit_index IS 'Internal: carries out a change to a row of index_stats.';

CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.index_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_index();
CREATE TRIGGER finish AFTER INSERT OR UPDATE ON statkeeper.index_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();

CREATE FUNCTION statkeeper.analyze_index(index regclass) RETURNS SETOF statkeeper.index_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index';
COMMENT ON FUNCTION statkeeper.analyze_index IS
    'Counts the distinct values of each key prefix of a B-tree from a sample of its pages. Returns its rows of index_stats.';

-- Partitions share no value of a prefix that holds every column by which they are split, compared the same way.
CREATE FUNCTION statkeeper._disjoint_prefix(index oid) RETURNS int LANGUAGE sql STABLE
RETURN (
    SELECT CASE WHEN bool_and(prefix IS NOT NULL) THEN max(prefix) END
    FROM (SELECT (SELECT min(k + 1) FROM generate_series(0, i.indnkeyatts - 1) k
                  WHERE i.indkey[k] = p.partattrs[n] AND i.indkey[k] <> 0
                    AND i.indcollation[k] = p.partcollation[n]) AS prefix
          FROM pg_partition_tree(index) t
          JOIN pg_index i ON i.indexrelid = t.relid
          JOIN pg_partitioned_table p ON p.partrelid = i.indrelid,
               generate_series(0, p.partnatts - 1) n) keys);
COMMENT ON FUNCTION statkeeper._disjoint_prefix IS
    'Internal: the shortest prefix of a partitioned index whose values each lie in one partition.';

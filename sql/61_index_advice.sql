
-- For each index, the longest prefix whose last column adds far fewer combinations than chance would.
-- p equally likely combinations leave p * (1 - e^(-rows / p)) distinct ones.
CREATE FUNCTION statkeeper._dependent_prefixes(table_id oid, targets oid[])
RETURNS TABLE (index_name name, keys text, found bigint, expected bigint, target oid, statement text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH prefix AS (
        SELECT i.indexrelid, k, i.indkey[k - 1] AS attnum, s.stat_value AS found, t.reltuples::float8 AS n_rows,
               lag(s.stat_value) OVER shorter AS found_before,
               array_agg(i.indkey[k - 1]) OVER shorter AS attnums,
               array_agg(coalesce(quote_ident(a.attname), '(' || pg_get_indexdef(i.indexrelid, k, true) || ')'))
                   OVER shorter AS keys,
               CASE WHEN c.stadistinct < 0 THEN -c.stadistinct::float8 * t.reltuples ELSE c.stadistinct END AS alone
        FROM pg_index i
        JOIN pg_class t ON t.oid = i.indrelid
        CROSS JOIN generate_series(1, least(i.indnkeyatts, 8)) k
        JOIN statkeeper._index_counts(table_id) s ON (s.indexid, s.stat_name) = (i.indexrelid, 'n_diff_pfx0' || k)
        LEFT JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = i.indkey[k - 1]
        LEFT JOIN pg_statistic c
            ON c.starelid = coalesce(a.attrelid, i.indexrelid) AND c.staattnum = coalesce(a.attnum, k)
           AND c.stainherit = (t.relkind = 'p')
        WHERE i.indrelid = table_id AND i.indpred IS NULL AND t.reltuples > 0
        WINDOW shorter AS (PARTITION BY i.indexrelid ORDER BY k)
    ), dependent AS (
        SELECT DISTINCT ON (indexrelid) prefix.*, by_chance,
               ARRAY(SELECT key FROM unnest(keys) WITH ORDINALITY listed (key, n) GROUP BY key ORDER BY min(n)) AS once
        FROM prefix, greatest(found_before * alone, 1) possible,
             round(possible * (1 - exp(-least(n_rows / possible, 50)))) by_chance
        WHERE found > 0 AND by_chance >= 2 * found AND cardinality(keys) = k
        ORDER BY indexrelid, k DESC
    )
    SELECT c.relname, array_to_string(once, ', '), found, by_chance::bigint, t.oid,
           format('CREATE STATISTICS %1$s.%2$I ON %3$s FROM %1$s.%4$I;', t.relnamespace::regnamespace,
                  CASE WHEN t.oid <> table_id OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxname = usual_name)
                       THEN concat_ws('_', 'stats', nullif(t.oid, table_id), indexrelid, k) ELSE usual_name::text END,
                  array_to_string(once, ', '), t.relname)
    FROM dependent d
    JOIN pg_class c ON c.oid = indexrelid
    JOIN pg_class t ON t.oid = ANY (targets) AND (t.oid = table_id OR t.relkind <> 'p'),
         LATERAL (SELECT (c.relname || '_stats')::name) named (usual_name)
    WHERE cardinality(once) > 1
      AND NOT EXISTS (SELECT FROM pg_statistic_ext e
                      WHERE stxrelid = t.oid AND (0 <> ALL (attnums) OR stxexprs IS NOT NULL)
                        AND stxkeys::smallint[] @> ARRAY(
                            SELECT own.attnum FROM pg_attribute own JOIN pg_attribute parent USING (attname)
                            WHERE own.attrelid = t.oid AND parent.attrelid = table_id AND parent.attnum = ANY (attnums)))
    ORDER BY c.relname;
END;
COMMENT ON FUNCTION statkeeper._dependent_prefixes IS
    'Internal: key prefixes whose columns depend on each other, for each of the targets on which no extended statistics cover them.';


-- Misestimates

-- Shared memory holds the rows that have changed since they were written.
CREATE UNLOGGED TABLE statkeeper._misestimates (
    relid oid,
    -- A hash of the condition: with its values if it is simple, and else of its shape.
    key bigint,
    attnums smallint[] NOT NULL,
    -- For each column, a format() string that takes its name.
    predicates text[] NOT NULL,
    estimated float8 NOT NULL,
    actual float8 NOT NULL,
    times_seen bigint NOT NULL,
    last_seen_at timestamptz NOT NULL,
    wants_job boolean NOT NULL,
    verdict text NOT NULL,
    ineffective_at timestamptz,
    -- The worker's own notes, as JSON.
    state text NOT NULL,
    searcher oid,
    id bigint NOT NULL,
    PRIMARY KEY (relid, key)
);
-- What a role searched for is not for pg_read_all_data either.
ALTER TABLE statkeeper._misestimates ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION statkeeper._misestimated_tables() RETURNS SETOF oid
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_misestimated_tables';
COMMENT ON FUNCTION statkeeper._misestimated_tables IS
    'Internal: the tables that have misestimates and that the caller sees. None on a standby.';

CREATE FUNCTION statkeeper._misestimates_of(table_id oid)
RETURNS TABLE (id bigint, attnums smallint[], predicates text[], estimated float8, actual float8, times_seen bigint,
               last_seen_at timestamptz, wants_job boolean, verdict text)
LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_misestimates_of';
COMMENT ON FUNCTION statkeeper._misestimates_of IS
    'Internal: a table''s misestimates, written or in shared memory, less what the caller may not see.';

CREATE FUNCTION statkeeper._have_joint_statistics(relid oid, attnums smallint[]) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = relid AND stxkeys::smallint[] @> attnums[:8]
                                                 AND 'm' = ANY (stxkind));
COMMENT ON FUNCTION statkeeper._have_joint_statistics IS
    'Internal: whether extended statistics list the common combinations of these columns.';

CREATE VIEW statkeeper._misestimate_outcomes AS
SELECT m.relid, m.id, named.column_list,
       greatest(m.estimated, m.actual, 1) / greatest(least(m.estimated, m.actual), 1) AS q_error,
       CASE m.verdict
       WHEN 'unconfirmed' THEN 'not confirmed: the committed rows match the estimate, so the query saw other rows'
       WHEN 'absent' THEN 'no such value: no row has what was searched for, or too few to be found, '
                          'and statistics can list only values that exist'
       WHEN 'persistent' THEN 'gave up: fresh statistics do not help'
       WHEN 'opaque' THEN 'gave up: the condition has an expression that is opaque to column statistics'
       WHEN 'entangled' THEN 'gave up: the columns are correlated, in more combinations than extended statistics list'
       WHEN 'uneven' THEN 'gave up: a LIMIT finds its rows late, because they are not spread evenly along the scan'
       WHEN 'generic' THEN 'gave up: a generic plan is made without the values of its parameters; '
                           'plan_cache_mode = force_custom_plan would use them'
       WHEN 'correlated' THEN
           CASE WHEN statkeeper._have_joint_statistics(m.relid, m.attnums)
                THEN 'the columns are correlated, and have extended statistics now'
                ELSE format('gave up: the columns are correlated; this would help: '
                            'CREATE STATISTICS %1$s.%2$I ON %3$s FROM %1$s.%4$I;', c.relnamespace::regnamespace,
                            concat_ws('_', left(c.relname, 24), array_to_string(m.attnums[:8], '_'), 'stat'),
                            named.column_list, c.relname)
           END
       WHEN 'locked' THEN 'left alone: the table''s statistics are locked'
       WHEN 'unanalyzed' THEN 'waiting for a full analysis'
       ELSE m.verdict
       END COLLATE "default" AS outcome,
       m.attnums, m.predicates, m.estimated, m.actual, m.times_seen, m.last_seen_at
FROM (SELECT * FROM statkeeper._misestimated_tables() relid, statkeeper._misestimates_of(relid)) m
JOIN pg_class c ON c.oid = m.relid,
LATERAL (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FILTER (WHERE attnum = ANY (m.attnums[:8]))
         FROM pg_attribute WHERE attrelid = m.relid AND attnum = ANY (m.attnums) AND NOT attisdropped
         HAVING count(*) = cardinality(m.attnums)) named (column_list);

CALL statkeeper._describe('statkeeper._misestimate_outcomes', 'Internal: each misestimate''s outcome in words.',
    'relid', 'The table.',
    'id', 'The misestimate.',
    'column_list', 'Its first eight columns, which is what extended statistics can have.',
    'q_error', 'The factor between estimated and real rows.',
    'outcome', 'What came of it.',
    'attnums', 'Its columns.',
    'predicates', 'For each that the caller may see, a template for format() that takes its name.',
    'estimated', 'The rows that the planner expected.',
    'actual', 'The rows that the scan returned.',
    'times_seen', 'How often it was reported.',
    'last_seen_at', 'When it was last reported.');

CREATE VIEW statkeeper.misestimates WITH (security_barrier) AS
SELECT m.relid::regclass AS rel, a.attname::text COLLATE "default" AS column_name, m.estimated, m.actual, m.q_error,
       m.times_seen, m.last_seen_at, m.outcome, nullif(format(tested.predicate, a.attname), '') COLLATE "default" AS predicate,
       m.id
FROM statkeeper._misestimate_outcomes m
CROSS JOIN unnest(m.attnums, m.predicates) tested (attnum, predicate)
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (m.relid, tested.attnum);

CALL statkeeper._describe('statkeeper.misestimates',
    'Scans whose rows were far from their estimate, with a row for each column of the condition.',
    'rel', 'The table.',
    'column_name', 'The column.',
    'estimated', 'The rows that the planner expected of the scan, when it was last seen.',
    'actual', 'The rows that the scan returned. If it stopped early, there were at least as many.',
    'q_error', 'The factor between the two.',
    'times_seen', 'How often it was reported. Frequent ones are sampled, so they ran more often.',
    'last_seen_at', 'When the last statement that reported it began.',
    'outcome', 'pending, repaired, no such value, or why fresh statistics do not help and what would. Shown to the owner and to roles that may read the columns.',
    'predicate', 'What the condition says of this column. Shown to the role that searched and to pg_read_all_stats, if they may read the column.',
    'id', 'The same for the columns of one condition.');

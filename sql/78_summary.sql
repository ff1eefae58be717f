
-- The server's statements in one row. Both scripts include this file.

CREATE FUNCTION statkeeper._summary()
RETURNS TABLE (statements bigint, calls bigint, total_ms float8, spent_ms float8, saved_ms float8, advised bigint,
               advised_ms float8, misjudged bigint, misjudged_ms float8, worker_cpu_ms float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_summary';
COMMENT ON FUNCTION statkeeper._summary IS 'Internal: the sums over the statements that the caller may see.';

CREATE VIEW statkeeper.summary AS SELECT * FROM statkeeper._summary();

CALL statkeeper._describe('statkeeper.summary',
    'The statements on record in all databases, in one row. A role sees its own, and pg_read_all_stats all.',
    'statements', 'How many there are.',
    'calls', 'Their runs that succeeded.',
    'total_ms', 'The time that those took in the executor. A function''s statements count for its caller too.',
    'spent_ms', 'The time that the extension spent on planning and trials for them.',
    'saved_ms', 'The sum of their saved_ms. NULL if no plans were compared.',
    'advised', 'Those that only a change of the query or of work_mem can mend.',
    'advised_ms', 'Their share of total_ms.',
    'misjudged', 'The others whose rows were misjudged tenfold, and whose latest plan takes far longer than estimated.',
    'misjudged_ms', 'Their share of total_ms. Under observe_only, this is where other plans could gain.',
    'worker_cpu_ms', 'The CPU time of the extension''s background processes since the server started.');

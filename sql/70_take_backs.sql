
-- Plans that were taken back

CREATE FUNCTION statkeeper._take_backs()
RETURNS TABLE (id bigint, role oid, tables oid[], query text, kind text, state text, taken_back_at timestamptz,
               times int, cpu_ms_before float8, cpu_ms_slow float8, cpu_ms_after float8,
               pages_before bigint, pages_slow bigint, pages_after bigint, query_id bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_take_backs';
COMMENT ON FUNCTION statkeeper._take_backs IS 'Internal: the take-backs in this database that the caller may see.';

CREATE VIEW statkeeper.take_backs AS
SELECT id, role::regrole, tables::regclass[], query, kind, state, taken_back_at, times,
       cpu_ms_before, cpu_ms_slow, cpu_ms_after, pages_before, pages_slow, pages_after, query_id
FROM statkeeper._take_backs()
ORDER BY taken_back_at DESC;

CALL statkeeper._describe('statkeeper.take_backs',
    'Statements that were denied a slow plan. A role sees its own, and pg_read_all_stats sees all.',
    'id', 'The statement, for clear_take_back().',
    'role', 'The role that ran it.',
    'tables', 'Its first eight tables.',
    'query', 'Its text, as in statements.',
    'kind', 'generic plan: it is planned for its values. regression: it gets the plan that it had.',
    'state', 'on trial or taken back while that holds (suspended under observe_only), then tried again or did not help.',
    'taken_back_at', 'When that last began.',
    'times', 'How often it has begun.',
    'cpu_ms_before', 'The mean CPU time of a run before the regression.',
    'cpu_ms_slow', 'The same under the plan that was taken back.',
    'cpu_ms_after', 'The same since.',
    'pages_before', 'The mean number of shared buffers that a run touched before the regression.',
    'pages_slow', 'The same under the plan that was taken back.',
    'pages_after', 'The same since.',
    'query_id', 'As in pg_stat_statements. NULL unless that is loaded or compute_query_id is on.');

CREATE FUNCTION statkeeper.clear_take_back(id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_clear_take_back';
COMMENT ON FUNCTION statkeeper.clear_take_back IS 'Forgets all about a statement of take_backs, in every connection.';

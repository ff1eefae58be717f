-- The view is replaced and not dropped, so that what users have built on it stays.
ALTER FUNCTION statkeeper._statements RENAME TO _old_statements;

CREATE FUNCTION statkeeper._statements()
RETURNS TABLE (query_id bigint, role oid, tables oid[], query text, misestimates bigint, worst_q_error float8,
               means text[], compared bigint, plans_changed bigint, largest_factor float8, cpu_ms_without float8,
               cpu_ms_with float8, cpu_ms_saved float8, last_seen_at timestamptz, id bigint, query_ids bigint[],
               calls bigint, total_ms float8, spent_ms float8, left_alone boolean)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_statements';
COMMENT ON FUNCTION statkeeper._statements IS 'Internal: the statements in this database that the caller may see.';

CREATE OR REPLACE VIEW statkeeper.statements AS
SELECT query_id, role::regrole, tables::regclass[], query, misestimates, worst_q_error, means, compared, plans_changed,
       largest_factor, cpu_ms_without, cpu_ms_with, cpu_ms_saved, last_seen_at, id, query_ids, calls, total_ms, spent_ms,
       left_alone
FROM statkeeper._statements()
ORDER BY cpu_ms_saved DESC NULLS LAST, plans_changed > 0 DESC, largest_factor DESC NULLS LAST,
         worst_q_error DESC NULLS LAST, total_ms DESC;

CALL statkeeper._describe('statkeeper.statements',
    'The statements on record, largest gain first. A role sees its own, and pg_read_all_stats all.',
    'query_id', 'The latest of query_ids. NULL if there is none.',
    'role', 'The role that ran it.',
    'tables', 'Its first eight tables.',
    'query', 'Up to 16 kB of the text that it was first seen with, with ? for constants.',
    'misestimates', 'How often one of its scans was seen far from its estimate. Frequent ones are only sampled.',
    'worst_q_error', 'The largest factor between estimated and real rows among those.',
    'means', 'What the extension did for it: replan, or the names of the columns of benefits.',
    'compared', 'How often it was planned once more from the catalogs alone.',
    'plans_changed', 'How often that gave another plan.',
    'largest_factor', 'The largest factor between an estimate of the two plannings.',
    'cpu_ms_without', 'The mean CPU time of a run under the plan that it had without the extension, if that ever ran.',
    'cpu_ms_with', 'The mean CPU time of a run under its latest plan. NULL while observe_only is on.',
    'cpu_ms_saved', 'The difference, if the plans differ. The runs may have had other values. Negative is a loss.',
    'last_seen_at', 'When it was last looked at.',
    'id', 'The statement, as in plans and take_backs. It stays the same for as long as the objects that it names do.',
    'query_ids', 'Its rows in pg_stat_statements, up to 1,000. Empty unless that is loaded or compute_query_id is on.',
    'calls', 'Its runs that succeeded. Those of an idle connection''s last second are added when that goes on or ends.',
    'total_ms', 'The time that they took in the executor.',
    'spent_ms', 'The time that the extension spent on samples, trials of scans and second plannings for it.',
    'left_alone', 'Whether leave_alone() has left it wholly to the server.');

DROP FUNCTION statkeeper._old_statements;

COMMENT ON COLUMN statkeeper.take_backs.query IS 'Its text, as in statements.';


-- What was done for each table and statement

CREATE FUNCTION statkeeper._benefits()
RETURNS TABLE (relid oid, plannings bigint, fresh_statistics bigint, dynamic_sampling bigint, sample_estimates bigint,
               early_stop bigint, generic_plans bigint, plan_guard bigint, compared bigint, estimates_corrected bigint,
               typical_factor float8, largest_factor float8, plans_changed bigint, planning_ms float8,
               upkeep_cpu_ms float8, since timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_benefits';
COMMENT ON FUNCTION statkeeper._benefits IS 'Internal: the counts in shared memory for the tables that the caller sees.';

CREATE VIEW statkeeper.benefits WITH (security_barrier) AS
SELECT c.oid::regclass AS rel, coalesce(plannings, 0) AS plannings, coalesce(compared, 0) AS compared,
       coalesce(estimates_corrected, 0) AS estimates_corrected, typical_factor, largest_factor,
       coalesce(plans_changed, 0) AS plans_changed, coalesce(fresh_statistics, 0) AS fresh_statistics,
       coalesce(dynamic_sampling, 0) AS dynamic_sampling, coalesce(sample_estimates, 0) AS sample_estimates,
       coalesce(early_stop, 0) AS early_stop, coalesce(generic_plans, 0) AS generic_plans,
       coalesce(plan_guard, 0) AS plan_guard, coalesce(planning_ms, 0) AS planning_ms,
       coalesce(upkeep_cpu_ms, 0) AS upkeep_cpu_ms, since
FROM pg_class c LEFT JOIN statkeeper._benefits() b ON b.relid = c.oid
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace) AND statkeeper._sees(c.oid)
ORDER BY b.plans_changed DESC NULLS LAST, b.plannings DESC NULLS LAST, c.oid;

CALL statkeeper._describe('statkeeper.benefits',
    'What was done for each table since the server started, and what that took.',
    'rel', 'The table.',
    'plannings', 'How often the planner got something from the extension for it.',
    'compared', 'Of those, the few that were planned once more from the catalogs alone.',
    'estimates_corrected', 'Of the compared ones, those in which an estimate differed by a factor of 2 or more.',
    'typical_factor', 'The geometric mean of those factors. It compares two estimates, and no real rows.',
    'largest_factor', 'The largest of them.',
    'plans_changed', 'Of the compared ones, those that got another plan.',
    'fresh_statistics', 'Plannings that used statistics from shared memory.',
    'dynamic_sampling', 'Plannings that used a planner''s own sample in place of stale or missing statistics.',
    'sample_estimates', 'Plannings in which a sample of rows overruled an estimate.',
    'early_stop', 'Plannings in which a plan that bet on stopping early was replaced.',
    'generic_plans', 'Plannings for the values, in place of a slow generic plan.',
    'plan_guard', 'Plannings that got an earlier plan back.',
    'planning_ms', 'The time that planners spent on sampling it, trying scans and comparing plans.',
    'upkeep_cpu_ms', 'The CPU time of its automatic jobs.',
    'since', 'When counting began.');

CREATE FUNCTION statkeeper._statements()
RETURNS TABLE (query_id bigint, role oid, tables oid[], query text, misestimates bigint, worst_q_error float8,
               means text[], compared bigint, plans_changed bigint, largest_factor float8, cpu_ms_without float8,
               cpu_ms_with float8, cpu_ms_saved float8, last_seen_at timestamptz, id bigint, query_ids bigint[],
               calls bigint, total_ms float8, spent_ms float8, left_alone boolean)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_statements';
COMMENT ON FUNCTION statkeeper._statements IS 'Internal: the statements in this database that the caller may see.';

CREATE VIEW statkeeper.statements AS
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

CREATE FUNCTION statkeeper.compare_plans(query text) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_compare_plans';
COMMENT ON FUNCTION statkeeper.compare_plans IS
    'Shows a query''s plan with and without the extension, and what differs and why. It does not run the query.';


-- Statements that were planned again while they ran. Both scripts include the file.

CREATE FUNCTION statkeeper._races()
RETURNS TABLE (raced_at timestamptz, statement_id bigint, role oid, query text, outcome text, node text, rel oid,
               estimated float8, seen float8, first_ms float8, rival_ms float8, saved_ms float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_races';
COMMENT ON FUNCTION statkeeper._races IS 'Internal: the races in this database that the caller may see.';

CREATE VIEW statkeeper.races AS
SELECT raced_at, statement_id, role::regrole, query, outcome, node, rel::regclass, estimated, seen,
       first_ms, rival_ms, saved_ms
FROM statkeeper._races()
ORDER BY raced_at DESC;

CALL statkeeper._describe('statkeeper.races',
    'The latest runs that ran away and were planned again. A role sees its own, and pg_read_all_stats sees all.',
    'raced_at', 'When the race ended.',
    'statement_id', 'The statement, as id in statements.',
    'role', 'The role that ran it.',
    'query', 'Its text, as in statements.',
    'outcome', 'won: the rival plan gave the result. lost or failed: the first plan went on. learned: the next run gets it.',
    'node', 'What was misjudged: a scan, a join, a subquery, or a walk that was to find its rows early.',
    'rel', 'The table of a scan or a walk.',
    'estimated', 'The rows that the planner expected of the node. NULL unless the caller may read all that the statement does.',
    'seen', 'The rows that it had returned by then. NULL likewise.',
    'first_ms', 'The time that the first plan had had.',
    'rival_ms', 'The time that planning and running the rival took.',
    'saved_ms', 'After a win, a low estimate from the rows seen so far. Otherwise the time that was lost, as a negative number.');

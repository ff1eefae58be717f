
-- Jobs

CREATE UNLOGGED TABLE statkeeper._jobs (
    id bigint PRIMARY KEY,
    relid oid NOT NULL,
    kind text NOT NULL,
    reason text NOT NULL,
    automatic boolean NOT NULL,
    columns text[] NOT NULL,
    state text NOT NULL,
    started_at timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    pages_read bigint NOT NULL,
    cpu_ms float8,
    fail_reason text,
    -- Whether the error may quote what a query searched for.
    private boolean NOT NULL DEFAULT false,
    fail_sqlstate text,
    fail_detail text,
    fail_hint text,
    fail_context text
);
CREATE INDEX _jobs_of_table ON statkeeper._jobs (relid, id);
-- An error may quote what a role searched for, which is not for pg_read_all_data either.
ALTER TABLE statkeeper._jobs ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION statkeeper._running_jobs()
RETURNS TABLE (id bigint, relid oid, kind text, reason text, started_at timestamptz)
LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME', 'statkeeper_running_jobs';
COMMENT ON FUNCTION statkeeper._running_jobs IS 'Internal: the jobs that run in this database.';

CREATE FUNCTION statkeeper._cached_jobs() RETURNS SETOF statkeeper._jobs
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'statkeeper_cached_jobs';
COMMENT ON FUNCTION statkeeper._cached_jobs IS 'Internal: the finished jobs that are only in shared memory.';

CREATE VIEW statkeeper._job_rows WITH (security_barrier) AS
SELECT id, relid::regclass AS rel, kind, reason, state, started_at, finished_at, pages_read, cpu_ms, automatic, columns,
       CASE WHEN fail_reason IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_reason END AS fail_reason,
       CASE WHEN fail_sqlstate IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_sqlstate END AS fail_sqlstate,
       CASE WHEN fail_detail IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_detail END AS fail_detail,
       CASE WHEN fail_hint IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_hint END AS fail_hint,
       -- A manual call's context may quote its caller's statement.
       CASE WHEN fail_context IS NOT NULL AND statkeeper._reads_error(relid, private OR NOT automatic)
            THEN fail_context END AS fail_context
FROM (SELECT * FROM statkeeper._jobs
      UNION ALL
      (SELECT DISTINCT ON (id) * FROM (
          SELECT id, relid, kind, reason, true, NULL::text[], 'running', started_at, NULL::timestamptz AS finished_at,
                 NULL::bigint, NULL::float8, NULL, false, NULL, NULL, NULL, NULL
          FROM statkeeper._running_jobs()
          UNION ALL
          SELECT * FROM statkeeper._cached_jobs()) r
      WHERE NOT EXISTS (SELECT FROM statkeeper._jobs j WHERE j.id = r.id) ORDER BY id, finished_at)) j
WHERE statkeeper._sees(relid);

CREATE VIEW statkeeper.jobs WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._job_rows);

CALL statkeeper._describe('statkeeper.jobs', 'Automatic jobs, running or finished, and manual calls that committed or failed.',
    'id', 'Grows with each job.',
    'rel', 'The table.',
    'kind', 'full, extremes, range, appended or index.',
    'reason', 'Why the job ran.',
    'state', 'running, done, failed or cancelled.',
    'started_at', 'When it started.',
    'finished_at', 'When it ended.',
    'pages_read', 'Pages of the table and its indexes that it read.',
    'cpu_ms', 'CPU time that it took, in milliseconds.',
    'automatic', 'Whether the worker ran it.',
    'columns', 'The columns that it covered.',
    'fail_reason', 'Why it failed or was cancelled. Shown to the owner and to pg_read_all_stats, if they may read the whole table. A repair''s error only to the latter.',
    'fail_sqlstate', 'The SQLSTATE of its error. Shown as fail_reason is.',
    'fail_detail', 'The error''s detail. Shown as fail_reason is.',
    'fail_hint', 'The error''s hint. Shown as fail_reason is.',
    'fail_context', 'Where the error arose. Shown as fail_reason is, and for a manual call as a repair''s is.');

CREATE FUNCTION statkeeper.analyze_table(rel regclass, columns text[] DEFAULT NULL, column_choice text DEFAULT NULL)
RETURNS SETOF statkeeper.jobs
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_analyze_table';
COMMENT ON FUNCTION statkeeper.analyze_table IS
    'Analyzes a table now, under its options unless columns or a column choice are given. Returns its row of jobs.';

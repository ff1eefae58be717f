
-- Jobs

CREATE SEQUENCE statkeeper._job_ids;

CREATE TABLE statkeeper._jobs (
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
    fail_reason text
);
CREATE INDEX _jobs_of_table ON statkeeper._jobs (relid, id);

CREATE VIEW statkeeper.jobs WITH (security_barrier) AS
SELECT id, relid::regclass AS rel, kind, reason, state, started_at, finished_at, pages_read, cpu_ms, automatic, columns,
       CASE WHEN statkeeper._reads(relid) THEN fail_reason END AS fail_reason
FROM statkeeper._jobs
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper.jobs TO PUBLIC;

CALL statkeeper._describe('statkeeper.jobs', 'Automatic jobs, running or finished, and manual calls that committed.',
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
    'fail_reason', 'Why it failed or was cancelled. Hidden from a role that may not read the whole table.');

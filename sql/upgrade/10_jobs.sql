
CREATE OR REPLACE VIEW statkeeper.jobs WITH (security_barrier) AS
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

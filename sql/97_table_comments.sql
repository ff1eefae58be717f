-- Comments on the internal tables, and on the views between them and the public ones. Both scripts include them.

-- A column that is not listed is `relid`, or has the comment of its namesake in the view that shows the table.
CREATE PROCEDURE statkeeper._describe_table(stored regclass, shown regclass, summary text, VARIADIC pairs text[] DEFAULT '{}')
LANGUAGE plpgsql AS $$
DECLARE
    column_name text;
BEGIN
    EXECUTE format('COMMENT ON %s %s IS %L',
                   (pg_identify_object('pg_class'::regclass, stored, 0)).type, stored, 'Internal: ' || summary);
    FOR column_name IN SELECT attname FROM pg_attribute WHERE attrelid = stored AND attnum > 0 AND NOT attisdropped LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', stored, column_name, coalesce(
            pairs[array_position(pairs, column_name) + 1],
            CASE column_name WHEN 'relid' THEN 'The table.' END,
            (SELECT col_description(shown, attnum) FROM pg_attribute WHERE attrelid = shown AND attname = column_name)));
    END LOOP;
END $$;

CALL statkeeper._describe_table('statkeeper._jobs', 'statkeeper.jobs', 'finished jobs, shown by jobs.',
    'private', 'Whether the error may quote what a query searched for.');

CALL statkeeper._describe_table('statkeeper._options', 'statkeeper.options', 'the options of tables, shown by options.');

CALL statkeeper._describe_table('statkeeper._pins', NULL, 'statements that are pinned or left alone.',
    'id', 'The statement''s id when the row was made.',
    'role', 'The role that runs it.',
    'fingerprint', 'Its hash by OIDs, or 0 after a restore.',
    'signature', 'A hash of structure, relations and columns.',
    'left_alone', 'Whether it is left to the server.',
    'plan_id', 'The pinned plan, if any.',
    'set_at', 'When the row was last changed by a user.',
    'structure', 'A hash of the query that rests on no OID.',
    'relations', 'The tables that the query names, one for each of columns.',
    'columns', 'The columns that it names, with 0 for a table itself.',
    'plan', 'The description of the pinned plan.',
    'query', 'Its text without constants.');

CALL statkeeper._describe_table('statkeeper._tables', NULL, 'what the scheduler remembers of each table.',
    'last_full', 'The last full analysis, by anyone.',
    'n_rows', 'Its rows then.',
    'pages', 'Its pages then.',
    'file', 'Its file then.',
    'seen_analysis', 'The counters'' time of the last analysis that is accounted for.',
    'counters_lost', 'Whether the change counters were lost since.',
    'children', 'A hash of its children then.',
    'children_written', 'The sum of their write counters then.',
    'unfillable_gaps', 'The statistics that an analysis could not make.',
    'narrowings_left', 'Full analyses that may still leave columns out.',
    'watched', 'The columns that are kept fresh.',
    'skipped', 'The columns that the last full analysis left out.',
    'wants_index', 'Whether an index should be sampled.',
    'last_partial', 'The last partial refresh.',
    'refreshed_changes', 'The changes that had been counted by then.',
    'uncovered', 'Those that no refresh could cover.',
    'pause_starts', 'When each cooldown started.',
    'pause_lengths', 'Its seconds.',
    'failures', 'Failures in a row, for each task.',
    'last_failures', 'The time of the last, for each task.',
    'costs', 'The seconds that each task last took.',
    'indexes', 'Its valid indexes.');

CALL statkeeper._describe_table('statkeeper._usage', NULL, 'the used columns, shown by column_usage.',
    'attnum', 'The column.',
    'uses', 'A bit for each kind of clause.',
    'child_uses', 'Those that reach its children too.',
    'last_used_at', 'When a query that uses it was last planned.');

CALL statkeeper._describe_table('statkeeper._analyzed', NULL, 'when the extension or a manual ANALYZE last analyzed each column.',
    'times', 'By column number.');

CALL statkeeper._describe_table('statkeeper._partial_state', NULL, 'what the next partial refresh starts from.',
    'inherited', 'Whether it includes the children.',
    'format', 'The version of the encoding.',
    'state', 'The encoded state.');

CALL statkeeper._describe_table('statkeeper._partial_stats', 'statkeeper.partial_stats', 'what partial refreshes found, shown by partial_stats.',
    'source', 'The table, or the index of an expression.',
    'attnum', 'Its column.',
    'slot', 'Tells the rows of one column apart.',
    'predicate', 'A template for format() that takes the column''s name.',
    'private', 'Whether the predicate may hold what someone searched for.',
    'stamp', 'Identifies the row of pg_statistic that was current afterwards.');

CALL statkeeper._describe_table('statkeeper._misestimates', 'statkeeper.misestimates', 'misestimated scans, shown by misestimates.',
    'key', 'A hash of the condition.',
    'attnums', 'Its columns.',
    'predicates', 'For each, a template for format() that takes its name.',
    'wants_job', 'Whether it waits for a repair.',
    'verdict', 'Its outcome, as one word.',
    'ineffective_at', 'When a repair last did not help.',
    'searcher', 'The role whose query had these values, if that is known.',
    'state', 'The worker''s notes, as JSON.');

CALL statkeeper._describe_table('statkeeper._locks', NULL, 'locked statistics.',
    'sizes', 'What the planner is told in place of the counts in pg_class.',
    'own', 'False if it is only locked through its parent.',
    'threshold', 'Its autovacuum_analyze_threshold before the lock.',
    'children', 'The partitions that the lock has met.',
    'stamp', 'Identifies the catalogs'' state when they last agreed with the document.',
    'editing', 'Whether a statement is editing it.',
    'locked_at', 'When it was locked.',
    'document', 'The statistics.');

CALL statkeeper._describe_table('statkeeper._history', 'statkeeper.stats_history', 'saved statistics, shown by stats_history.',
    'stamp', 'Identifies the rows of pg_statistic that were saved.',
    'analyzed_at', 'The last analysis by then.',
    'document', 'The statistics.');

CALL statkeeper._describe_table('statkeeper._deleted', NULL, 'tables whose row was deleted from table_stats.',
    'analyzed_at', 'The last analysis by then.',
    'inserted', 'The columns whose rows were inserted since, with 0 for the table''s own.',
    'shown', 'True if the deletion undid an edit or a lock, and so hides nothing.');

CALL statkeeper._describe_table('statkeeper._index_stats', 'statkeeper.index_stats', 'figures of B-trees that users stored, shown by index_stats.',
    'indexid', 'The index.');
CALL statkeeper._describe_table('statkeeper._index_samples', 'statkeeper._index_stats', 'samples of B-trees, shown by index_stats.',
    'first_count', 'What decides whether the planner is given the first column''s count.');

CALL statkeeper._describe_table('statkeeper._dumped', NULL, 'always empty. A dump passes through it.',
    'schema_name', 'The table''s schema.',
    'table_name', 'The table.',
    'content', 'Its options, column usage and lock.');

CALL statkeeper._describe_table('statkeeper._job_rows', 'statkeeper.jobs', 'jobs on a primary.');
CALL statkeeper._describe_table('statkeeper._usage_rows', 'statkeeper.column_usage', 'column_usage on a primary.');
CALL statkeeper._describe_table('statkeeper._partial_rows', 'statkeeper.partial_stats', 'partial_stats on a primary.');
CALL statkeeper._describe_table('statkeeper._table_rows', 'statkeeper._tables', 'what health shows of the scheduler''s records.');
CALL statkeeper._describe_table('statkeeper._sample_rows', 'statkeeper._index_stats', 'the samples that the caller sees.');
CALL statkeeper._describe_table('statkeeper._kept_history', 'statkeeper._history', 'the versions that have not expired.');
CALL statkeeper._describe_table('statkeeper._usage_to_dump', NULL, 'the used columns that pg_dump keeps.',
    'usage', 'Its used columns, by name.');

DROP PROCEDURE statkeeper._describe_table;

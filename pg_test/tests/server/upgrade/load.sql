-- Puts the lines of a recording in the tables that they name.
CREATE PROCEDURE pg_temp.load(recording text) LANGUAGE plpgsql AS $$
DECLARE
    name text;
    j jsonb;
    history_kind CONSTANT "char" := relkind FROM pg_class WHERE oid = 'statkeeper._history'::regclass;
BEGIN
    -- No statement can add to a materialized view.
    UPDATE pg_class SET relkind = 'r' WHERE oid = 'statkeeper._history'::regclass;
    FOR name, j IN SELECT split_part(line, E'\t', 1), split_part(line, E'\t', 2)
                   FROM string_to_table(rtrim(pg_temp.fill(recording), E'\n'), E'\n') line
    LOOP
        IF name = 'pg_class' THEN
            UPDATE pg_class c SET (reltuples, relpages, relallvisible, reloptions) =
                                  (r.reltuples, r.relpages, r.relallvisible, r.reloptions)
            FROM jsonb_populate_record(NULL::pg_class, j) r WHERE c.oid = r.relname::text::regclass;
        ELSIF name = 'pg_statistic' THEN
            -- No variable or function result can have the catalog's own row type, because of anyarray.
            INSERT INTO pg_statistic
            SELECT r.*, array_in((j #>> '{values,0}')::cstring, type, -1), array_in((j #>> '{values,1}')::cstring, type, -1),
                   array_in((j #>> '{values,2}')::cstring, type, -1)
            FROM jsonb_populate_record(NULL::statistic_fields, j -> 'fields') r, to_regtype(j ->> 'type') type;
        ELSE
            EXECUTE format('INSERT INTO statkeeper.%1$I OVERRIDING SYSTEM VALUE
                            SELECT * FROM jsonb_populate_record(NULL::statkeeper.%1$I, $1)', name) USING j;
        END IF;
    END LOOP;
    UPDATE pg_class SET relkind = history_kind WHERE oid = 'statkeeper._history'::regclass;
END $$;

DO $$ BEGIN
    EXECUTE (SELECT format('CREATE TEMP VIEW statistic_fields AS SELECT %s FROM pg_statistic', string_agg(attname, ', ' ORDER BY attnum))
             FROM pg_attribute WHERE attrelid = 'pg_statistic'::regclass AND attnum > 0 AND attname !~ '^stavalues');
END $$;

-- Takes the sequences and the transaction ids past those of the recording.
CREATE PROCEDURE pg_temp.catch_up() LANGUAGE plpgsql AS $$
BEGIN
    PERFORM setval(to_regclass('statkeeper._job_ids'), max(id)) FROM statkeeper._jobs;
    PERFORM setval(coalesce(pg_get_serial_sequence('statkeeper._history', 'version'), 'statkeeper._versions'), max(version))
    FROM statkeeper._history;
    WHILE txid_current() < 2500 LOOP
        COMMIT;
    END LOOP;
END $$;

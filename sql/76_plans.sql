
-- Each statement's plans, and pins. Both scripts include this file.

CREATE TABLE statkeeper._pins (
    id bigint PRIMARY KEY,
    role oid NOT NULL,
    fingerprint bigint NOT NULL,
    signature bigint NOT NULL,
    left_alone boolean NOT NULL,
    plan_id bigint,
    set_at timestamptz NOT NULL,
    structure bigint NOT NULL,
    relations oid[] NOT NULL,
    columns smallint[] NOT NULL,
    plan jsonb,
    query text,
    UNIQUE (role, signature)
);

CREATE FUNCTION statkeeper._plans()
RETURNS TABLE (statement_id bigint, plan_id bigint, plan text, first_used_at timestamptz, last_used_at timestamptz,
               runs bigint, total_ms float8, mean_ms float8, chosen_by text, reason text, in_use boolean, pinned boolean,
               broken text)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_plans';
COMMENT ON FUNCTION statkeeper._plans IS 'Internal: the plans of the statements that the caller may see.';

CREATE VIEW statkeeper.plans AS SELECT * FROM statkeeper._plans() ORDER BY statement_id, first_used_at;

CALL statkeeper._describe('statkeeper.plans',
    'Up to ten plans of each row of statements, and its pinned one.',
    'statement_id', 'The id in statements.',
    'plan_id', 'The plan, for pin_plan().',
    'plan', 'Its nodes, without conditions. With the first estimates of rows, if the caller may read all its tables.',
    'first_used_at', 'When it first ran.',
    'last_used_at', 'When it last ran, to about a second.',
    'runs', 'Its runs that succeeded, counted as calls in statements is.',
    'total_ms', 'The time that they took in the executor.',
    'mean_ms', 'The same for one run.',
    'chosen_by', 'server, pin, or pg_statkeeper if its planning got something from the extension.',
    'reason', 'What it got, and what had happened since the plan before it last ran, as far as that is known.',
    'in_use', 'Whether the statement is held to this plan, or else last ran under it.',
    'pinned', 'Whether pin_plan() has pinned it.',
    'broken', 'Why its pin cannot be followed. NULL if it can.');

CREATE FUNCTION statkeeper.pin_plan(plan_id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_pin_plan';
COMMENT ON FUNCTION statkeeper.pin_plan IS 'Has a statement use one of its plans, whatever the statistics say.';

CREATE FUNCTION statkeeper.unpin_plan(plan_id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_unpin_plan';
COMMENT ON FUNCTION statkeeper.unpin_plan IS 'Lets go of a pinned plan.';

CREATE FUNCTION statkeeper.leave_alone(statement_id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_leave_alone';
COMMENT ON FUNCTION statkeeper.leave_alone IS 'Has a statement planned as under statkeeper.planner = off.';

CREATE FUNCTION statkeeper.resume_tuning(statement_id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_resume_tuning';
COMMENT ON FUNCTION statkeeper.resume_tuning IS 'Undoes leave_alone().';

-- It takes no lock on a user's table. A pin of which a table or a column is gone could never apply again.
CREATE VIEW statkeeper._pins_to_dump WITH (security_barrier) AS
SELECT id, jsonb_build_object(
    'format_version', 1, 'id', id, 'role', rolname, 'left_alone', left_alone, 'plan_id', plan_id, 'plan', plan,
    'set_at', extract(epoch FROM set_at), 'structure', structure, 'columns', named.columns, 'query', query,
    'relations', (SELECT coalesce(jsonb_object_agg(c.oid, jsonb_build_array(nspname, relname)), '{}')
                  FROM jsonb_object_keys((plan -> 'names') || (plan -> 'partitions')) k
                  JOIN pg_class c ON c.oid = k::oid JOIN pg_namespace n ON n.oid = relnamespace)) AS content
FROM statkeeper._pins p JOIN pg_roles r ON r.oid = role,
     LATERAL (SELECT coalesce(jsonb_agg(jsonb_build_array(nspname, relname, attname) ORDER BY place), '[]') AS columns
              FROM unnest(relations, p.columns) WITH ORDINALITY u (relid, number, place)
              JOIN pg_class c ON c.oid = relid JOIN pg_namespace n ON n.oid = relnamespace
              LEFT JOIN pg_attribute ON (attrelid, attnum) = (relid, number)
              WHERE attisdropped IS NOT TRUE) named
WHERE jsonb_array_length(named.columns) = cardinality(relations) AND statkeeper._reads_searches(role);

CALL statkeeper._describe('statkeeper._pins_to_dump', 'Internal: what pg_dump keeps of each pin that the caller sees.',
    'id', 'The statement.',
    'content', 'Its pin, with names in place of OIDs.');

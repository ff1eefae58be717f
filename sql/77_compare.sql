
-- The other forms of compare_plans. Both scripts include this file.

COMMENT ON FUNCTION statkeeper.compare_plans(text) IS
    'Shows a query''s plan with and without the extension, and what differs and why. With $1, it shows generic plans.';

CREATE FUNCTION statkeeper.compare_plans(query text, parameters text[]) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_compare_plans_for_values';
COMMENT ON FUNCTION statkeeper.compare_plans(text, text[]) IS
    'Shows a query''s plan with and without the extension, for these values of $1, $2 and so on. It does not run the query.';

CREATE FUNCTION statkeeper.compare_plans(statement_id bigint) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_compare_recorded_plans';
COMMENT ON FUNCTION statkeeper.compare_plans(bigint) IS
    'Shows the plans under which a row of statements has run with and without the extension, and what their runs took.';

-- A semicolon at a line's end ends a statement. One that must raise an error is marked.
CREATE TABLE items (id int PRIMARY KEY, k int NOT NULL, amount numeric CHECK (amount >= 0), label text, day date);
INSERT INTO items SELECT i, i % 100, i % 37, nullif('l' || i % 23, 'l0'), date '2020-01-01' + i % 200 FROM generate_series(1, 4000) i;
CREATE INDEX ON items (k, label);
CREATE INDEX ON items USING brin (day);
CREATE INDEX ON items (lower(label)) WHERE amount > 3;
CREATE TABLE parts (LIKE items) PARTITION BY HASH (id);
DO $$ BEGIN FOR n IN 0 .. :partitions - 1 LOOP
    EXECUTE format('CREATE TABLE part%s PARTITION OF parts FOR VALUES WITH (MODULUS :partitions, REMAINDER %s)', n, n); END LOOP; END $$;
CREATE INDEX ON parts (id);
INSERT INTO parts TABLE items;
ANALYZE items, parts;
CREATE VIEW cheap WITH (security_barrier) AS SELECT * FROM items WHERE amount < 20 WITH CHECK OPTION;
CREATE MATERIALIZED VIEW totals AS SELECT k, sum(amount) FROM items GROUP BY k;
CREATE UNIQUE INDEX ON totals (k);
CREATE TABLE base (id int, note text);
CREATE TABLE derived (extra int) INHERITS (base);
CREATE TABLE audit (what text, n bigint, item int REFERENCES items DEFERRABLE INITIALLY DEFERRED);
CREATE TEMP TABLE scratch AS SELECT id, k FROM items WHERE k < 10;
SELECT * INTO UNLOGGED copied FROM items WHERE label = 'l3';

-- Triggers, rules and functions
CREATE FUNCTION count_changes() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit SELECT TG_OP, count(*) FROM changed WHERE k < 50; RETURN NULL; END $$;
CREATE TRIGGER counted AFTER UPDATE ON items REFERENCING NEW TABLE AS changed EXECUTE FUNCTION count_changes();
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE 'no %', NEW.id USING ERRCODE = 'X1234', DETAIL = 'd', HINT = 'h', TABLE = 't', COLUMN = 'c', CONSTRAINT = 'k'; END $$;
CREATE TRIGGER refused BEFORE INSERT ON derived FOR EACH ROW WHEN (NEW.id < 0) EXECUTE FUNCTION refuse();
CREATE RULE logged AS ON DELETE TO base DO ALSO INSERT INTO audit VALUES ('rule', OLD.id);
CREATE FUNCTION of_kind(int) RETURNS SETOF items STABLE LANGUAGE sql RETURN (SELECT i FROM items i WHERE k = $1 ORDER BY id LIMIT 1);
CREATE FUNCTION descend(n int) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
    RETURN (SELECT count(*) + CASE WHEN n > 0 THEN descend(n - 1) ELSE 0 END FROM items WHERE k = n); END $$;
CREATE PROCEDURE in_steps() LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
    FOR r IN SELECT id FROM items WHERE k = 5 ORDER BY id LOOP UPDATE items SET amount = amount + 1 WHERE id = r.id; IF r.id % 200 = 5
    THEN COMMIT; ELSE ROLLBACK; END IF; END LOOP; END $$;
SELECT descend(80), (of_kind(7)).*;
CALL in_steps();
DO $$ BEGIN FOR n IN 0 .. 80 LOOP BEGIN PERFORM sum(1 / (k - n)) FROM items WHERE k < 40; EXCEPTION WHEN division_by_zero
    THEN RAISE NOTICE 'caught %', n; END; END LOOP; END $$;

-- Changes
INSERT INTO derived SELECT id, label, k FROM items WHERE k IN (1, 2) RETURNING *;
DELETE FROM base USING items WHERE base.id = items.id AND items.k = 1;
UPDATE items i SET label = 'moved' FROM scratch s WHERE s.id = i.id AND s.k = 4 RETURNING i.id;
UPDATE parts SET id = id + 10000 WHERE k = 9 RETURNING id;
INSERT INTO items SELECT id + 3990, k, 1 FROM items WHERE id < 30 ON CONFLICT (id) DO UPDATE SET amount = items.amount + 1 WHERE items.k > 95;
MERGE INTO copied c USING items i ON c.id = i.id WHEN MATCHED AND i.k < 30 THEN DELETE WHEN MATCHED THEN UPDATE SET amount = 0
    WHEN NOT MATCHED AND i.k = 8 THEN INSERT VALUES (i.id, i.k);
WITH gone AS (DELETE FROM copied WHERE amount = 0 RETURNING *) INSERT INTO base SELECT id, label FROM gone RETURNING id;
REFRESH MATERIALIZED VIEW CONCURRENTLY totals;
COPY (SELECT * FROM items WHERE k = 1) TO '/dev/null';

-- Errors
INSERT INTO derived VALUES (-1) -- fails
;
INSERT INTO items SELECT * FROM items WHERE id = 1 -- fails
;
UPDATE items SET amount = -1 WHERE id = 2 -- fails
;
UPDATE cheap SET amount = 99 WHERE id = 2 -- fails
;
INSERT INTO audit VALUES ('orphan', 0, -5) -- fails
;
SELECT nothing FROM items -- fails
;
SELECT FROM items WHERE k = 1 / 0 -- fails
;
SELECT FROM items WHERE id = 3 AND label::int = 1 -- fails
;
ANALYZE items (nothing) -- fails
;

-- Queries
WITH RECURSIVE chain AS (SELECT id, k FROM items WHERE id = 3999 UNION ALL SELECT i.id, i.k FROM items i JOIN chain c ON i.id = c.id / 2)
    CYCLE id SET looped USING path SELECT id FROM chain;
SELECT k, label, grouping(k, label), count(*) FILTER (WHERE amount > 9) FROM items WHERE k < 4 GROUP BY CUBE (k, label) HAVING count(*) > 1;
SELECT DISTINCT ON (k) k, id, sum(amount) OVER (PARTITION BY k ORDER BY id ROWS 2 PRECEDING) FROM items ORDER BY k, id DESC;
SELECT s.id, top.id FROM scratch s, LATERAL (SELECT id FROM items WHERE k = s.k AND id > s.id ORDER BY id LIMIT 1) top;
SELECT k FROM items INTERSECT ALL SELECT k FROM copied EXCEPT SELECT k FROM scratch;
SELECT count(*) FROM items TABLESAMPLE BERNOULLI (100) REPEATABLE (1) WHERE k = ANY (ARRAY(SELECT k FROM totals WHERE sum > 700));
SELECT count(*), count(i) FROM items i WHERE ctid > '(0,0)' AND tableoid = 'items'::regclass AND i IS NOT NULL;
SELECT * FROM ROWS FROM (unnest('{1,2}'::int[]), generate_series(1, 3)) WITH ORDINALITY f (a, b) JOIN (VALUES (1), (3)) v (b) USING (b);
SELECT id FROM items WHERE k = 2 FOR UPDATE;
SET enable_hashjoin = off; SET enable_nestloop = off;
SELECT count(*) FROM items a JOIN items b ON a.k = b.k WHERE a.amount < 5 AND b.amount > 30;
RESET ALL;

-- Prepared statements, with pruning at run time
PREPARE some_parts (int, text) AS SELECT count(*) FROM parts WHERE id = $1 OR label = $2;
PREPARE one_part (int) AS SELECT k FROM parts WHERE id = $1 AND amount >= 0;
EXECUTE some_parts(1, 'l1'); EXECUTE some_parts(NULL, NULL); EXECUTE one_part(5);
SET plan_cache_mode = force_generic_plan;
EXECUTE some_parts(2, 'moved'); EXECUTE one_part(6); EXECUTE one_part(NULL);
RESET ALL;

-- Cursors and savepoints
BEGIN;
DECLARE both_ways SCROLL CURSOR FOR SELECT id FROM items WHERE amount = 3 ORDER BY id;
DECLARE held CURSOR WITH HOLD FOR SELECT id FROM parts WHERE k = 3 ORDER BY id;
DECLARE editing CURSOR FOR SELECT id FROM items WHERE id = 77 AND k > 0 FOR UPDATE;
FETCH 5 both_ways; FETCH BACKWARD 2 both_ways; FETCH LAST both_ways; MOVE ABSOLUTE 0 both_ways; FETCH ALL both_ways;
FETCH editing; UPDATE items SET label = 'current' WHERE CURRENT OF editing RETURNING id;
SAVEPOINT one; DELETE FROM parts WHERE k < 50; FETCH 3 held;
DECLARE abandoned CURSOR FOR SELECT 1 / (id - 50) FROM items WHERE amount >= 0 ORDER BY id;
FETCH ALL abandoned -- fails
;
ROLLBACK TO one;
SAVEPOINT two; TRUNCATE copied; RELEASE two;
COMMIT;
FETCH 4 held; CLOSE held;

-- Parallel plans
SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;
SELECT label, count(*) FROM items WHERE amount > 1 GROUP BY label;
SELECT count(*) FROM parts p JOIN items i USING (id) WHERE p.k < 50 AND i.label = 'moved';
SELECT id FROM items WHERE amount > 1 ORDER BY id LIMIT 3;
CREATE TABLE parallel AS SELECT * FROM items WHERE k > 90;
RESET ALL;

-- Row security, and changes of schema
CREATE ROLE clerk; GRANT SELECT, UPDATE ON items TO clerk;
ALTER TABLE items ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON items USING (k IN (SELECT generate_series(1, 5)));
SET ROLE clerk;
SELECT count(*) FROM items WHERE amount > 2;
SELECT FROM parts -- fails
;
ANALYZE items;
RESET ROLE;
ALTER TABLE parallel DROP label, ALTER k TYPE bigint, ADD doubled int GENERATED ALWAYS AS (id * 2) STORED;
SELECT count(*) FROM parallel WHERE doubled > 100 AND k = 95;
CLUSTER items USING items_pkey;
VACUUM (ANALYZE, FREEZE) items, parallel;
BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; SELECT count(*) FROM cheap WHERE k = 1; COMMIT;
DROP TABLE parallel;
DISCARD ALL;
TABLE audit;
SELECT md5(string_agg(i::text, '' ORDER BY i::text)) FROM (TABLE items UNION ALL TABLE parts) i

-- What differs between two databases with the same tables: OIDs, and stamps of rows of pg_statistic. A recording has
-- a mark in place of each. `pg_temp.marks` uses the release's own objects, so it works only before the update.

-- A number as it lies in the state of partial refreshes, in hex.
CREATE FUNCTION pg_temp.varint(n bigint) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE WHEN n < 128 THEN lpad(to_hex(n), 2, '0') ELSE to_hex(n % 128 + 128) || pg_temp.varint(n / 128) END;
END $$;

CREATE TEMP VIEW marks (mark, value) AS
WITH rel AS (SELECT oid, relname, relkind FROM pg_class WHERE relnamespace = 'public'::regnamespace)
SELECT format('<%s %s>', what, relname), value
FROM rel, LATERAL (VALUES
    ('oid', oid::text),
    ('packed oid', pg_temp.varint(oid::bigint)),
    ('stamp', CASE WHEN relkind <> 'i' THEN statkeeper._stamp(oid)::text END),
    ('lock stamp', CASE WHEN relkind <> 'i' THEN statkeeper._lock_stamp(oid)::text END)) m (what, value)
WHERE value IS NOT NULL
UNION ALL
SELECT format('<%s %s %s %s>', what, relname, staattnum, stainherit), value
FROM rel JOIN pg_statistic s ON starelid = rel.oid, LATERAL (VALUES
    ('row', s.xmin::text || s.ctid::text),
    ('packed row', (SELECT string_agg(pg_temp.varint(n::bigint), '' ORDER BY place)
                    FROM unnest(ARRAY[s.xmin::text, s.cmin::text] || translate(s.ctid::text, '()', '{}')::text[])
                         WITH ORDINALITY parts (n, place)))) m (what, value);

-- Replaces marks by values, or with `back` values by marks.
CREATE FUNCTION pg_temp.fill(recording text, back boolean DEFAULT false) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    m record;
BEGIN
    FOR m IN SELECT * FROM marks ORDER BY length(value) DESC LOOP
        recording := CASE WHEN NOT back THEN replace(recording, m.mark, m.value)
                          WHEN m.mark LIKE '<oid %' THEN regexp_replace(recording, '(?<![\w.])' || m.value || '\M', m.mark, 'g')
                          ELSE replace(recording, m.value, m.mark) END;
    END LOOP;
    RETURN recording;
END $$;

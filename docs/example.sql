-- The tables of the manual's examples. Load them into a scratch database: psql -f example.sql

-- A postcode implies its city and its region.
CREATE TABLE customers AS
SELECT n AS id, n % 100 AS postcode, n % 100 / 2 AS city, n % 100 / 10 AS region FROM generate_series(1, 50000) n;
CREATE INDEX ON customers (postcode);

CREATE TABLE orders AS
SELECT id, timestamp '2026-01-01' + id * interval '1 min' AS placed_at, id AS customer, id % 50 AS shop,
       md5(id::text) AS note, postcode, city, region
FROM customers WHERE id <= 25000;
CREATE INDEX ON orders (placed_at);

-- The planner takes the three conditions to be independent, and so expects one row of each table.
CREATE VIEW local_orders AS
SELECT o.id FROM customers c JOIN orders o ON o.customer = c.id
WHERE c.region = 2 AND c.city = 13 AND c.postcode = 27 AND o.region = 2 AND o.city = 13 AND o.postcode = 27;

ANALYZE customers, orders;

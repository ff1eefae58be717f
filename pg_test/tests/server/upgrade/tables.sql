-- The application's tables, as they were when a release's data was recorded. Never analyzed here.
CREATE TABLE held (id int PRIMARY KEY, kind int, label text) WITH (autovacuum_analyze_threshold = 77);
INSERT INTO held SELECT i, i % 4, 'L' || i % 5 FROM generate_series(1, 2000) i;
CREATE INDEX held_lower ON held (lower(label));

CREATE TABLE edited (id int, kind int);
INSERT INTO edited SELECT i, i % 4 FROM generate_series(1, 1000) i;

CREATE TABLE emptied (id int);
INSERT INTO emptied SELECT generate_series(1, 1000);

CREATE TABLE events (id int PRIMARY KEY, day date, shop int);
INSERT INTO events SELECT i, date '2026-01-01' + i / 50, i % 8 FROM generate_series(1, 2500) i;
CREATE INDEX events_shop_day ON events (shop, day);

CREATE TABLE paired (a int, b int);
INSERT INTO paired SELECT i % 10, i % 10 FROM generate_series(1, 3000) i;

CREATE TABLE parted (k int, v int) PARTITION BY RANGE (k);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (1000);
CREATE TABLE parted_high PARTITION OF parted FOR VALUES FROM (1000) TO (3000);
INSERT INTO parted SELECT i, i % 10 FROM generate_series(0, 2999) i;

-- The rows that came after the last full analysis.
INSERT INTO events SELECT i, date '2026-06-01' + i % 5, 99 FROM generate_series(2501, 3000) i;

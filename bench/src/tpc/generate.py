"""Usage: generate.py tpch|tpcds SCALE FOLDER

Has DuckDB's generator write NAME.columns and NAME.csv for each table, and qNN.sql for each query.
"""

import importlib.resources
import pathlib
import sys

import duckdb

suite, scale, folder = sys.argv[1], float(sys.argv[2]), pathlib.Path(sys.argv[3])
generator = {"tpch": "dbgen", "tpcds": "dsdgen"}[suite]
db = duckdb.connect(config={"autoinstall_known_extensions": False})
# DuckDB checks the signature of what it loads.
files = importlib.resources.files(f"duckdb_extension_{suite}") / "extensions" / f"v{duckdb.__version__}"
db.load_extension(str(files / f"{suite}.duckdb_extension"))
db.execute(f"SET enable_progress_bar = false; CALL {generator}(sf = {scale})")

for (name,) in db.sql("SHOW TABLES").fetchall():
    table = db.table(name)
    (folder / f"{name}.columns").write_text(", ".join(f"{c} {t}" for c, t in zip(table.columns, table.types)))
    table.write_csv(str(folder / f"{name}.csv"), header=False)
for number, text in db.sql(f"FROM {suite}_queries()").fetchall():
    (folder / f"q{number:02}.sql").write_text(text)

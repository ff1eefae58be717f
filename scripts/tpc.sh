#!/usr/bin/env bash
# Runs the workloads that are derived from the TPC's. DuckDB generates their data and queries, and is kept in the cache.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

duckdb=1.5.5
venv=$cache/duckdb-$duckdb
if [[ ! -e $venv/complete ]]; then
    say "Installing DuckDB $duckdb and its generators into $venv with pip"
    need python3 python3
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
        duckdb{,-extension-tpch,-extension-tpcds}"==$duckdb" || die "could not install DuckDB"
    touch "$venv/complete"
fi
STATKEEPER_DUCKDB_PYTHON=$venv/bin/python scripts/run.sh tpc

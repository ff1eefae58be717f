#!/usr/bin/env bash
# Runs PostgreSQL's regression and isolation suites on a private copy of the server, without and with the extension.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh
source scripts/lib/source.sh

choose_server
need_source
stage_server "$scratch/server"

# A copy, because the servers' user may not be able to reach the cache.
suites=$scratch/suites
mkdir "$suites"
cp -r "$server_source"/src/test/{regress,isolation} "$suites"
cp "$pkglibdir"/{autoinc,refint}.so "$suites/regress"
read -ra flags <<<"$("$pg_config" --cppflags)"
cc -shared -fPIC -O1 -fwrapv -fno-strict-aliasing "${flags[@]}" -I"$("$pg_config" --includedir-server)" \
    -o "$suites/regress/regress.so" "$suites/regress/regress.c"

say "Running PostgreSQL's suites"
cargo_harness run --quiet --package bench --bin regress -- "$suites" "$target/regress"

#!/usr/bin/env bash
# Removes the extension's files from the chosen server.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

choose_server
library=${DESTDIR-}$pkglibdir
scripts=${DESTDIR-}$sharedir/extension
write_in "$library" rm -fv "$library/pg_statkeeper.so"
write_in "$scripts" rm -fv "$scripts/pg_statkeeper.control" "$scripts"/pg_statkeeper--*.sql
say "If shared_preload_libraries still names pg_statkeeper, take it out, or the server will not start again"

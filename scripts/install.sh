#!/usr/bin/env bash
# Builds the extension and installs it into the chosen server.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

choose_server
[[ ${DESTDIR-} ]] || need_server
build_extension
install_extension "${DESTDIR-}$pkglibdir" "${DESTDIR-}$sharedir"
say "Installed into ${DESTDIR-}$pkglibdir and ${DESTDIR-}$sharedir/extension"
say "Next: add pg_statkeeper to shared_preload_libraries, restart, and run CREATE EXTENSION pg_statkeeper"

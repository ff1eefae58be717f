#!/usr/bin/env bash
# Keeps a private copy of the server with the extension in it, for experiments by hand.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

[[ ${STAGE-} ]] || die "name the folder: make stage STAGE=folder"
choose_server
stage_server "$(realpath -m "$STAGE")"
say "The programs are in $STATKEEPER_SERVER/bin; the harness uses them with STATKEEPER_SERVER=$STATKEEPER_SERVER"

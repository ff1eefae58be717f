#!/usr/bin/env bash
# Runs the demo or a benchmark on a private copy of the server.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

choose_server
[[ $1 != bench ]] || need valgrind valgrind
stage_server "$scratch/server"
say "Building the $1"
read -ra arguments <<<"${ARGS-}"
cargo_harness run --quiet --package bench --bin "$1" -- "${arguments[@]}"

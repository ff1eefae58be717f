#!/usr/bin/env bash
# The cargo that cargo-pgrx calls during the tests. It reuses what is already built: left alone, cargo-pgrx would
# generate the bindings again for the server's copy, and compile every dependency again in the debug profile.
set -euo pipefail
export PGRX_PG_CONFIG_PATH=$BUILD_PG_CONFIG
unset CARGO
[[ $1 == rustc ]] || exec cargo "$@"

cargo rustc --release "${@:2}"
mkdir -p "$CARGO_TARGET_DIR/debug"
ln -f "$CARGO_TARGET_DIR/release/pgrx_embed_pg_statkeeper" "$CARGO_TARGET_DIR/debug"

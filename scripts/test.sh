#!/usr/bin/env bash
# Runs the named groups of tests: unit, pgrx, server, soak or all. $T picks tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

read -ra filters <<<"${T-}"

test_unit() {
    cargo_extension test --lib -- "${filters[@]}"
}

# The #[pg_test] functions, and the pure tests with them since they share a binary. That binary installs the extension
# with cargo-pgrx into the server that PGRX_PG_CONFIG_PATH names, so it is built for the real one and run for the copy.
test_pgrx() {
    local copy=$scratch/pgrx runner
    need_rust
    need_cargo_pgrx
    copy_server "$copy"
    install -d -m 1777 "$copy/data"
    runner=(
        "PGRX_PG_CONFIG_PATH=$copy/bin/pg_config" "CARGO_PGRX_TEST_PGDATA=$copy/data" "USER=$(id -un)"
        "CARGO_PGRX=$(command -v cargo-pgrx)" "CARGO=$PWD/scripts/cargo-for-pgrx.sh" "BUILD_PG_CONFIG=$pg_config"
        PGRX_BUILD_PROFILE=release
    )
    if ((EUID == 0)); then
        need sudo sudo
        runner+=(CARGO_PGRX_TEST_RUNAS=nobody)
    fi
    with_library cargo_extension test --lib --features pg_test \
        --config "target.'cfg(unix)'.runner = ['env'$(printf ", '''%s'''" "${runner[@]}")]" -- "${filters[@]}"
}

# test_server [OPTION...]: the options go to the test binary.
test_server() {
    need_file libfaketime /usr/lib{,64,/*}/faketime/libfaketime.so.1
    stage_server "$scratch/server-$major"
    say "Testing on PostgreSQL $major"
    cargo_harness test --package pg_test --test server -- "$@" "${filters[@]}"
}

test_all() {
    local wanted
    for wanted in "${tested_majors[@]}"; do
        PG=$wanted choose_server
        test_server
        export STATKEEPER_UPGRADE_SERVER=${STATKEEPER_UPGRADE_SERVER:-$STATKEEPER_SERVER}
    done
    test_pgrx
}

for group in "$@"; do
    [[ $group == all ]] || choose_server
    case $group in
    unit | pgrx | server | all) "test_$group" ;;
    soak) test_server --ignored --nocapture ;;
    *) die "no group of tests is named \"$group\"" ;;
    esac
done

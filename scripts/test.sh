#!/usr/bin/env bash
# Runs the named groups of tests: unit, pgrx, server, part, beside, bench, soak or all. $T picks tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

read -ra filters <<<"${T-}"

# The tests spend half their time waiting for a server.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$((2 * $(getconf _NPROCESSORS_ONLN)))}

# What test-all leaves to the oldest and the newest server: policy, arithmetic and documents, which meet no code of the
# server that differs in between. A new module runs on every server until it is listed here.
same_on_every_server=(
    column_lifetime:: docs:: feedback_memory:: feedback_repair:: merge_stats:: misleading:: monitoring::
    quiet::writing:: random_estimates:: search_terms:: show_histogram:: soak::memory:: surface::arguments::
    faults::{crashes,encodings,idle,limits}:: partial::{errors,publishing,random,real_values}::
    scheduling::{cooldown,crowds,due,failures,hung_housekeeping,limits,opt_out,options,order,work_tables}::
    stored::{edit,history,replication}::
)

# Optimizing the extension's own crate takes longer than the tests that do not need it.
quick_build=(--config profile.release.package.pg_statkeeper.opt-level=1)

test_unit() {
    cargo_extension test --lib -- "${filters[@]}"
}

# The SQL function through which pgrx-tests calls each #[pg_test] of the library.
declare_backend_tests() {
    echo 'CREATE SCHEMA tests;'
    nm --dynamic --defined-only "$built/pg_statkeeper.so" | sed -n 's/.* pg_finfo_\(.*\)_wrapper$/\1/p' |
        sed "s/.*/CREATE FUNCTION tests.&() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', '&_wrapper';/"
}

# The #[pg_test] functions, and the pure tests with them since they share a binary. pgrx-tests would have cargo-pgrx
# install the extension, with generated SQL in place of ours. The server's copy has it already, so that step is `true`.
test_pgrx() {
    local copy=$scratch/pgrx runner
    # With --tests, the library and the test binary share one build of pgrx.
    stage_server "$copy" --tests --features pg_test "${quick_build[@]}"
    declare_backend_tests >>"$staged_share/extension/pg_statkeeper--$version.sql"
    install -d -m 1777 "$copy/data"
    # pgrx-tests only speaks TCP. A port of its own, below those that the kernel hands out, lets runs overlap.
    printf 'base_testing_port = %d\n[configs]\npg%d = "%s"\n' $((20000 + RANDOM % 10000)) "$major" \
        "$copy/bin/pg_config" >"$copy/config.toml"
    runner=(
        --unset=PGRX_PG_CONFIG_PATH "PGRX_HOME=$copy" "CARGO_PGRX_TEST_PGDATA=$copy/data" CARGO_PGRX=true
        "USER=$(id -un)"
    )
    if ((EUID == 0)); then
        need sudo sudo
        runner+=(CARGO_PGRX_TEST_RUNAS=nobody)
    fi
    cargo_extension test --lib --features pg_test "${quick_build[@]}" \
        --config "target.'cfg(unix)'.runner = ['env'$(printf ", '''%s'''" "${runner[@]}")]" -- "${filters[@]}"
}

# test_server [OPTION...]: the options go to the test binary, and `build_options` to cargo.
build_options=()
test_server() {
    need_promtool
    need_file libfaketime /usr/lib{,64,/*}/faketime/libfaketime.so.1
    stage_server "$scratch/server-$major" "${build_options[@]}"
    say "Testing on PostgreSQL $major"
    cargo_harness test --package pg_test --test server -- "$@" "${filters[@]}"
}

test_unoptimized() {
    local build_options=("${quick_build[@]}")
    test_server "$@"
}

test_part() {
    test_unoptimized "${same_on_every_server[@]/#/--skip=}"
}

# The tests of each other extension are in a module of its name.
test_beside() {
    local name control found=() skipped=()
    for name in citus timescaledb pg_hint_plan pgaudit; do
        control=$sharedir/extension/$name.control
        if [[ -e $control ]]; then
            found+=("$name $(sed -n "s/^default_version *= *'\(.*\)'.*/\1/p" "$control")")
        else
            say "Skipping $name, which is not installed: there is no $control"
            skipped+=(--skip "$name")
        fi
    done
    ((${#found[@]})) || die "the server of $pg_config has none of citus, timescaledb, pg_hint_plan and pgaudit;" \
        "name one that does with PG_CONFIG"
    # A copy of a server may have no headers. The library is then built with those of the same major version.
    [[ -e $("$pg_config" --includedir-server)/postgres.h ]] || use_major "$major"
    stage_server "$scratch/beside-$major"
    say "Testing on PostgreSQL $major beside$(printf ' %s,' "${found[@]}" | sed 's/,$//')"
    cargo_harness test --package pg_test --test beside -- "${skipped[@]}" "${filters[@]}"
}

test_bench() {
    need_rust
    cargo_harness test --package bench --lib -- "${filters[@]}"
}

test_all() {
    local wanted
    for wanted in "${tested_majors[@]}"; do
        PG=$wanted choose_server
        case $wanted in
        "${tested_majors[0]}") test_server ;;
        "${tested_majors[-1]}") test_unoptimized ;;
        *) test_part ;;
        esac
        export STATKEEPER_UPGRADE_SERVER=${STATKEEPER_UPGRADE_SERVER:-$STATKEEPER_SERVER}
    done
    test_pgrx
    test_bench
}

for group in "$@"; do
    [[ $group == all ]] || choose_server
    case $group in
    unit | pgrx | server | part | beside | bench | all) "test_$group" ;;
    soak) test_server --ignored --nocapture ;;
    *) die "no group of tests is named \"$group\"" ;;
    esac
done

#!/usr/bin/env bash
# Checks format and lints: for the server that PG or PG_CONFIG names, or else for every tested one.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

need_rust
need shellcheck shellcheck
if have rustup && ! { cargo fmt --version && cargo clippy --version; } &>/dev/null; then
    say "Installing rustfmt and clippy with rustup"
    rustup component add rustfmt clippy
fi

say "Checking format and shell scripts"
cargo fmt --all --check
shellcheck --external-sources .ci/run scripts/*.sh scripts/lib/*.sh

[[ ! ${PG-}${PG_CONFIG-} ]] || tested_majors=("${PG-}")
for wanted in "${tested_majors[@]}"; do
    PG=$wanted choose_server
    say "Running clippy for PostgreSQL $major"
    # The unit tests are the same for every server, and their dependencies would have pgrx built a second time.
    targets=(--lib)
    [[ $wanted != "${tested_majors[-1]}" ]] || targets=(--all-targets)
    cargo_extension clippy "${targets[@]}" --features pg_test -- -D warnings
done
say "Running clippy on the tests and the benchmark"
cargo_harness clippy --workspace --exclude pg_statkeeper --all-targets -- -D warnings

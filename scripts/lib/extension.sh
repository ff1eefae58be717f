# shellcheck shell=bash
# Building the extension for the chosen server, and putting its files in place.

source scripts/lib/server.sh

version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" pg_statkeeper.control)
last_release=$(find sql/released -name '*.sql' | sed 's/.*--\(.*\)\.sql/\1/' | grep -vxF "$version" | sort -V | tail -n 1)
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR=$target

# A server built against glibc before 2.26, as conda-forge's is, includes a header that has since become part of
# locale.h. An empty one stands in for it.
need_xlocale() {
    grep -q '^#define HAVE_XLOCALE_H' "$("$pg_config" --includedir-server)/pg_config.h" || return 0
    ! cc -E - <<<'#include <xlocale.h>' &>/dev/null || return 0
    [[ -e $target/include/xlocale.h ]] || install -D -m 644 /dev/null "$target/include/xlocale.h"
    export C_INCLUDE_PATH=$target/include${C_INCLUDE_PATH:+:$C_INCLUDE_PATH}
}

# cargo_extension COMMAND [ARGUMENT...]
cargo_extension() {
    need_rust
    need_headers
    need_xlocale
    PGRX_PG_CONFIG_PATH=$pg_config cargo "$1" --release --locked --no-default-features --features "pg$major" "${@:2}"
}

# Every server version's library has the same name in the target folder, so runs that use it take turns.
with_library() {
    mkdir -p "$target"
    {
        flock 9
        "$@" 9>&-
    } 9>"$target/library.lock"
}

build_library() {
    cargo_extension build --lib "$@"
    cp "$target/release/libpg_statkeeper.so" "$built/pg_statkeeper.so"
}

# build_extension [CARGO_OPTION...]: sets `built` to a folder with the library, the control file and the scripts.
build_extension() {
    local LC_ALL=C step
    built=$scratch/built-$major
    mkdir -p "$built/extension"
    say "Building pg_statkeeper $version for PostgreSQL $major"
    with_library build_library "$@"
    cp pg_statkeeper.control "$built/extension"
    cat sql/[0-9]*.sql >"$built/extension/pg_statkeeper--$version.sql"
    cat sql/upgrade/*.sql >"$built/extension/pg_statkeeper--$last_release--$version.sql"
    # An update from an older release runs these first, and so needs the check here already.
    for step in sql/pg_statkeeper--*--*.sql; do
        cat sql/00_check.sql "$step" >"$built/extension/${step#sql/}"
    done
}

# write_in FOLDER COMMAND...: runs the command, as root only if the folder cannot be written otherwise.
write_in() {
    local folder=$1
    while [[ ! -e $folder ]]; do folder=$(dirname "$folder"); done
    if [[ -w $folder ]]; then "${@:2}"; else as_root "${@:2}"; fi
}

# place MODE FILE FOLDER: by rename, because overwriting a library crashes the servers that have it loaded.
place() {
    local name=${2##*/}
    write_in "$3" install -D -m "$1" "$2" "$3/.$name.new"
    write_in "$3" mv -f "$3/.$name.new" "$3/$name"
}

# install_extension PKGLIBDIR SHAREDIR
install_extension() {
    local file
    place 755 "$built/pg_statkeeper.so" "$1"
    for file in "$built"/extension/*; do
        place 644 "$file" "$2/extension"
    done
}

# stage_server FOLDER [CARGO_OPTION...]: a private copy of the server with a fresh build in it, for the harness.
# Sets `staged_share` to the copy's sharedir.
stage_server() {
    local library
    build_extension "${@:2}"
    copy_server "$1"
    library=$(folder_in "$1" --pkglibdir)
    staged_share=$(folder_in "$1" --sharedir)
    install_extension "$library" "$staged_share"
    export STATKEEPER_SERVER=$1
}

# cargo_harness COMMAND [ARGUMENT...]: clusters go in the scratch folder, so an interrupted run leaves none behind.
cargo_harness() {
    TMPDIR=$scratch cargo "$1" --release --locked "${@:2}"
}

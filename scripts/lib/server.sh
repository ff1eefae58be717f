# shellcheck shell=bash
# Choosing the PostgreSQL server to build for, and fetching it if it is missing.

source scripts/lib/machine.sh

# Newest first, so that the server to upgrade to is ready before the older ones are tested.
# shellcheck disable=SC2034
tested_majors=(18 17 16 15)

major_of() { "$1" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'; }

apt_offers() { have apt-get && apt_update "$1" && apt-cache show "$1" &>/dev/null; }

# conda_create FOLDER ARGUMENT...: the folder is ours, so it is taken off the user's list of environments again.
conda_create() {
    local list=$HOME/.conda/environments.txt others
    micromamba create --quiet --yes --prefix "$1" "${@:2}" >&2 || return
    [[ -w $list ]] || return 0
    others=$(grep -vxF "$1" "$list") || true
    printf '%s' "${others:+$others$'\n'}" >"$list"
}

# fetch_server MAJOR FOLDER: its files name the folder, so it cannot be moved into place. A mark says that it is whole.
fetch_server() {
    have micromamba || die "PostgreSQL $1 is not installed, and apt-get does not offer it; install micromamba to" \
        "have it fetched from conda-forge, or name a server with PG_CONFIG"
    say "Installing PostgreSQL $1 from conda-forge into $2"
    rm -rf "$2"
    conda_create "$2" --override-channels --channel conda-forge "postgresql=$1" ||
        die "could not install PostgreSQL $1 from conda-forge"
    touch "$2/.complete"
}

use_major() {
    local debian=/usr/lib/postgresql/$1/bin/pg_config fetched
    [[ $1 =~ ^1[5-8]$ ]] || die "PG must be a major version from 15 to 18, not \"$1\""
    fetched=$(realpath -m "$cache/postgresql-$1")
    if have pg_config && [[ $(major_of pg_config) == "$1" ]]; then
        pg_config=$(command -v pg_config)
    elif [[ -x $debian ]]; then
        pg_config=$debian
    elif [[ ! -e $fetched/.complete ]] && apt_offers "postgresql-server-dev-$1"; then
        apt_install "postgresql-server-dev-$1"
        pg_config=$debian
    else
        [[ -e $fetched/.complete ]] || fetch_server "$1" "$fetched"
        pg_config=$fetched/bin/pg_config
    fi
}

use_default() {
    if ! pg_config --version &>/dev/null; then
        apt_update PostgreSQL
        apt_install "postgresql-server-dev-$(apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-//p')"
    fi
    pg_config=$(command -v pg_config)
}

# need_part FILE PACKAGE: only Debian's own server can be completed from its packages.
need_part() {
    [[ -e $1 || $bindir == /usr/lib/postgresql/* ]] || die "the server of $pg_config is incomplete: $1 is missing"
    need_file "$2" "$1"
}

# Sets pg_config, major, bindir, pkglibdir and sharedir for the server that $PG or $PG_CONFIG names.
choose_server() {
    if [[ ${PG-} ]]; then
        use_major "$PG"
    elif [[ ${PG_CONFIG-} ]]; then
        pg_config=$(command -v "$PG_CONFIG") || die "PG_CONFIG is \"$PG_CONFIG\", which is not a program"
        pg_config=$(realpath --no-symlinks "$pg_config")
    else
        use_default
    fi
    major=$(major_of "$pg_config")
    [[ $major =~ ^1[5-8]$ ]] || die "pg_statkeeper needs PostgreSQL 15 to 18, but $pg_config reports \"$major\""
    bindir=$("$pg_config" --bindir)
    # shellcheck disable=SC2034
    pkglibdir=$("$pg_config" --pkglibdir) sharedir=$("$pg_config" --sharedir)
}

need_headers() { need_part "$("$pg_config" --includedir-server)/postgres.h" "postgresql-server-dev-$major"; }

need_server() { need_part "$bindir/postgres" "postgresql-$major"; }

# copy_server FOLDER: a private copy of the server, with its programs in FOLDER/bin.
copy_server() {
    need_server
    if [[ -d $bindir/../conda-meta ]]; then
        # Conda writes the folder's name into the programs, so a plain copy would go on using the original's files.
        have micromamba || die "copying the server of $pg_config, a conda environment, needs micromamba"
        [[ ! -e $1 ]] || die "$1 exists already"
        conda_create "$1" --clone "$(realpath "$bindir/..")"
    else
        # A server finds its files relative to its binary, so a copy that keeps the paths runs anywhere.
        # Links are followed, so that nothing written to the copy can reach the original.
        mkdir -p "$1"
        tar -C / -c --dereference --hard-dereference --ignore-failed-read --mode=u+w,a+rX --exclude=bitcode \
            --exclude='pg_statkeeper[.-][sc-]*' "${bindir#/}" "${pkglibdir#/}" "${sharedir#/}" |
            tar -C "$1" -x --no-same-owner
        [[ $bindir == /bin ]] || ln -sfn "${bindir#/}" "$1/bin"
    fi
}

# folder_in COPY OPTION: the folder that the copy's pg_config names, which must not be the original's.
folder_in() {
    local folder
    folder=$(realpath "$("$1/bin/pg_config" "$2")")
    [[ $folder == "$(realpath "$1")"/* ]] || die "a copy of the server of $pg_config still uses $folder"
    printf '%s\n' "$folder"
}

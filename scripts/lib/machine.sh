# shellcheck shell=bash
# Messages, a scratch folder, and installing what the machine lacks. Sourced from the top of the checkout.

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

have() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        die "this step needs root, and sudo is not installed: $*"
    fi
}

apt_update() {
    have apt-get || die "cannot install $1 without apt-get; install it with this system's package manager"
    [[ ${apt_updated-} ]] || as_root apt-get update -qq >&2
    apt_updated=yes
}

apt_install() {
    say "Installing $* with apt-get"
    apt_update "$*"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2 ||
        die "could not install $*"
}

# need COMMAND PACKAGE
need() { have "$1" || apt_install "$2"; }

# need_file PACKAGE PATH...: installs the package unless one of the paths exists.
need_file() {
    local path
    for path in "${@:2}"; do
        [[ ! -e $path ]] || return 0
    done
    apt_install "$1"
}

# Debian has it in the server's package, which would start a service. So the one program is unpacked into the cache.
need_promtool() {
    local package=promtool
    PATH=$PATH:$cache/bin
    ! have promtool || return 0
    say "Unpacking promtool into $cache/bin"
    apt_update promtool
    [[ $(apt-cache search --names-only '^promtool$') ]] || package=prometheus
    (cd "$scratch" && apt-get download -qq "$package" && dpkg-deb --extract "$package"_*.deb promtool) ||
        die "could not fetch $package"
    install -D "$scratch/promtool/usr/bin/promtool" "$cache/bin/promtool"
}

need_rust() {
    PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    have cargo || die "cargo not found; install Rust 1.95 or later, and run make without sudo (it asks when it must)"
    need cc build-essential
    [[ ${LIBCLANG_PATH-} ]] ||
        need_file libclang-dev /usr/lib/llvm-*/lib/libclang.so /usr/lib{,64}/libclang.so*
}

# shellcheck disable=SC2034
if ((EUID == 0)); then
    cache=${STATKEEPER_CACHE:-/var/cache/pg_statkeeper}
else
    cache=${STATKEEPER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pg_statkeeper}
fi

# Under root the servers run as nobody, who must be able to read what is staged.
umask 022
scratch=$(mktemp -d -t statkeeper.XXXXXX)
chmod 755 "$scratch"
trap 'rm -rf "$scratch"' EXIT

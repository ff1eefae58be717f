#!/usr/bin/env bash
# Builds postgresql-NN-statkeeper, a Debian package for the chosen server's major version, into dist/.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

need dpkg-shlibdeps dpkg-dev
need jq jq
choose_server
[[ $bindir == /usr/lib/postgresql/* ]] || say "Note: $pg_config is not Debian's build, which the package is meant for"
build_extension

package=postgresql-$major-statkeeper
release=$version-1
architecture=$(dpkg --print-architecture)
maintainer=$(jq -r '.maintainer[0]' META.json)
root=$scratch/package
# The date of the last commit, so that the same source gives the same package.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

add_extension() {
    pkglibdir=/usr/lib/postgresql/$major/lib sharedir=/usr/share/postgresql/$major
    strip --strip-unneeded --remove-section=.comment "$built/pg_statkeeper.so"
    install_extension "$root$pkglibdir" "$root$sharedir"
    chmod 644 "$root$pkglibdir/pg_statkeeper.so"
}

# The crates whose code is in the library, each as its name and version. Macros and build scripts leave none there.
linked_crates() {
    cargo tree --locked --no-default-features --features "pg$major" --edges normal,no-proc-macro --prefix none |
        awk '$1 != "pg_statkeeper" { print $1, substr($2, 2) }' | LC_ALL=C sort -u
}

# Each linked crate's licence and authors, and the licence files that it ships.
crate_licences() {
    local name number crate folder file
    cargo metadata --locked --format-version 1 --no-default-features --features "pg$major" \
        --filter-platform "$(rustc --print host-tuple)" >"$scratch/crates.json"
    linked_crates >"$scratch/crates"
    echo "The library of pg_statkeeper contains these Rust crates, and Rust's standard library (MIT OR Apache-2.0)."
    echo "Where a crate ships no licence file, the text of its licence is the one given here for other crates."
    while read -r name number; do
        crate=$(jq -e --arg name "$name" --arg number "$number" \
            '.packages[] | select(.name == $name and .version == $number)' "$scratch/crates.json")
        jq -e '.license // .license_file' <<<"$crate" >/dev/null || die "the crate $name names no licence"
        jq -r '"\n======== \(.name) \(.version)\nLicence: \(.license // .license_file)",
               "Source: \(.repository // empty)", "Author: \(.authors[])"' <<<"$crate"
        folder=$(dirname "$(jq -r .manifest_path <<<"$crate")")
        # Some crates ship no licence file, and have their notice at the top of the code.
        grep -hsE '^//.*Copyright' "$folder/src/lib.rs" || true
        while read -r file; do
            printf '\n---- %s\n' "${file##*/}"
            cat "$file"
        done < <(find "$folder" -maxdepth 1 -type f \
            -iregex '.*/\(\(un\)?licen[cs]e\|copying\|copyright\|notice\)[^/]*' | LC_ALL=C sort)
    done <"$scratch/crates"
}

add_documents() {
    local folder=$root/usr/share/doc/$package
    install -D -m 644 LICENSE "$folder/copyright"
    printf '\nThe licences of the Rust crates in the library are in copyright.crates.gz.\n' >>"$folder/copyright"
    crate_licences | gzip -9n >"$folder/copyright.crates.gz"
    gzip -9n <CHANGELOG.md >"$folder/changelog.gz"
    install -m 644 README.md "$folder"
    find docs monitoring -type f -exec install -D -m 644 {} "$folder/{}" \;
    gzip -9n >"$folder/changelog.Debian.gz" <<END
pg-statkeeper ($release) unstable; urgency=medium

  * Version $version.

 -- $maintainer  $(date --utc --rfc-email --date "@$SOURCE_DATE_EPOCH")
END
}

# dpkg-shlibdeps insists on a source package's folder. The symbols that it cannot find are the server's own.
library_dependencies() {
    install -D /dev/null "$scratch/debian/control"
    (cd "$scratch" && dpkg-shlibdeps -O --warnings=0 "$root$pkglibdir/pg_statkeeper.so") | sed -n 's/^shlibs:Depends=//p'
}

add_control() {
    local libraries size
    size=$(du -sk --apparent-size "$root" | cut -f1)
    mkdir "$root/DEBIAN"
    libraries=$(library_dependencies)
    (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
    cat >"$root/DEBIAN/control" <<END
Package: $package
Source: pg-statkeeper
Version: $release
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $size
Depends: postgresql-$major, $libraries
Section: database
Priority: optional
Description: $(jq -r .abstract META.json)
$(jq -r .description META.json | fmt --width 78 | sed 's/^/ /')
END
}

add_extension
add_documents
add_control
file=dist/${package}_${release}_$architecture.deb
mkdir -p dist
dpkg-deb --root-owner-group --build "$root" "$file" >/dev/null
say "Built $file; install it with: apt install ./$file"

# shellcheck shell=bash
# Fetching the source of Debian's server.

source scripts/lib/server.sh

# The machine's own repositories of binaries, as repositories of source, in the folder $1.
list_source_repositories() {
    local file
    for file in /etc/apt/sources.list /etc/apt/sources.list.d/*; do
        [[ -f $file ]] || continue
        case $file in
        *.list) sed -n 's/^\s*deb\s/deb-src /p' "$file" >>"$1/all.list" ;;
        *.sources) sed 's/^Types:.*/Types: deb-src/I' "$file" >"$1/${file##*/}" ;;
        esac
    done
}

# Sets `server_source` to the unpacked source of the chosen server. apt-get works on lists of its own in the scratch
# folder, so this needs no root and leaves the machine's configuration as it is.
need_source() {
    local package=postgresql-$major release offered apt=$scratch/apt options
    [[ $bindir == /usr/lib/postgresql/* ]] || die "the server of $pg_config is not Debian's, so apt-get has no source"
    need_server
    release=$(dpkg-query --show --showformat '${source:Version}' "$package")
    server_source=$cache/source-$package-$release
    [[ ! -d $server_source ]] || return 0

    say "Fetching the source of $package $release into $server_source"
    need dpkg-source dpkg-dev
    mkdir -p "$apt"/{sources,lists/partial,download} "$cache"
    list_source_repositories "$apt/sources"
    options=(-qq -o Dir::Etc::SourceList=/dev/null -o "Dir::Etc::SourceParts=$apt/sources"
        -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt")
    # A repository without sources fails the update, but does not matter.
    apt-get "${options[@]}" update >&2 || true
    # Mirrors drop the sources of superseded releases. Another minor release's tests serve as well, because results
    # are compared with the same server's.
    for offered in "$release" $(apt-cache "${options[@]}" showsrc "$package" | sed -n 's/^Version: //p' | sort -rV |
        grep -vxF "$release"); do
        (cd "$apt/download" && apt-get "${options[@]}" source --download-only "$package=$offered" >&2) && break
        rm -f "$apt"/download/*
        say "The source of $offered is not to be had"
    done
    compgen -G "$apt/download/*.dsc" >/dev/null || die "apt-get could not fetch any source of $package"
    rm -rf "$server_source.new"
    dpkg-source --no-copy --extract "$apt"/download/*.dsc "$server_source.new" >/dev/null
    mv "$server_source.new" "$server_source"
}

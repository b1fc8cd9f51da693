#!/bin/bash
# From a fresh clone on Debian 12, with GCC 16, to a mounted volume, or to a passing test suite.
set -euo pipefail

usage() {
    cat <<'END'
Usage: ./run.sh                    install, build, mount a volume and show mapped writes
       ./run.sh build [OPTION]...  install what the build needs, and build
       ./run.sh test [OPTION]...   the same for the tests, and run them
       ./run.sh packages [NAME]... install only: what the tests need, and these too

An OPTION goes to ./configure. PAGERFS_BUILD names the build directory (default: build), and
PAGERFS_DEMO the place for the volume and its mount point (default: ~/pagerfs-demo).
END
}

build_packages=(
    autoconf automake libtool make libc6-dev pkg-config python3 fuse3
    libfuse3-dev libblkid-dev liblmdb-dev zlib1g-dev libxxhash-dev libbsd-dev uthash-dev libcmocka-dev
)
test_packages=(
    acl attr bash-completion btrfs-progs e2fsprogs ed fdisk fio git libaio1 libjemalloc2
    lmdb-utils mount rsync sqlite3 strace util-linux xfsprogs xz-utils
)

source=$(cd "$(dirname "$0")" && pwd)
build=${PAGERFS_BUILD:-$source/build}

die() {
    echo "run.sh: $*" >&2
    exit 1
}

install_packages() {
    local missing=() as_root=() name

    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian. Make sure that you have the equivalents of: $*" >&2
        return
    fi
    for name in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] ||
            missing+=("$name")
    done
    ((${#missing[@]} > 0)) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq || echo "Going on with the package lists as they are." >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

configure_and_build() {
    local said

    if [[ ! -x $source/configure ]]; then
        said=$("$source/autogen.sh" 2>&1) || die "$said"
    fi
    # After a plain ./configure, automake refuses to build anywhere else.
    [[ ! -f $source/config.status ]] || build=$source
    mkdir -p "$build"
    build=$(cd "$build" && pwd)
    echo "Building in $build"
    if [[ ! -f $build/Makefile ]] || (($# > 0)); then
        # Relative, because make cannot cope with a space in the path of the sources.
        (cd "$build" && "$(realpath --relative-to=. "$source")/configure" --quiet "$@")
    fi
    make -C "$build" -s -j"$(nproc)" LIBTOOLFLAGS=--silent
}

action=${1:-demo}
(($# == 0)) || shift
case $action in
demo)
    install_packages "${build_packages[@]}"
    configure_and_build
    exec "$source/examples/demo.sh" "$build/bin/pagerfs" "${PAGERFS_DEMO:-$HOME/pagerfs-demo}"
    ;;
build)
    install_packages "${build_packages[@]}"
    configure_and_build "$@"
    ;;
test)
    install_packages "${build_packages[@]}" "${test_packages[@]}"
    configure_and_build "$@"
    # One more than the cores, since many tests wait for a daemon or a disk.
    make -C "$build" -s -j$(($(nproc) + 1)) LIBTOOLFLAGS=--silent VERBOSE=1 check
    ;;
packages)
    install_packages "${build_packages[@]}" "${test_packages[@]}" "$@"
    ;;
-h | --help | help)
    usage
    ;;
*)
    usage >&2
    exit 2
    ;;
esac

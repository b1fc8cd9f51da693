#!/bin/bash
# Usage: demo.sh PAGERFS DIRECTORY
# Mounts a volume in DIRECTORY, and traces a store through each kind of mapping.
set -euo pipefail

pagerfs=$1
volume=$2/volume
mnt=$2/mnt
trace=$(mktemp)
tracer=
trap 'rm -f "$trace"; [[ -z $tracer ]] || kill "$tracer"' EXIT

# An ordinary program. It also asks pagerfs how its file was mapped.
program='
import json, mmap, os, subprocess, sys
pagerfs, path = sys.argv[1:]
with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
    view = json.loads(subprocess.check_output([pagerfs, "inspect", "--json", path]))
    print("    mapping: {mapping} ({mapping_reason})".format(**view))
    memory[8192:8197] = b"hello"
    os.fsync(file.fileno())
'

is_mounted() {
    findmnt --types fuse.pagerfs,fuseblk.pagerfs --mountpoint "$mnt" >/dev/null
}

mount_with() {
    ! is_mounted || "$pagerfs" umount "$mnt"
    "$pagerfs" mount -o "$1" "$volume" "$mnt"
}

# Usage: show_store FILE [WRAPPER]...
show_store() {
    local file=$1

    shift
    : >"$trace"
    "$pagerfs" trace "$file" >>"$trace" &
    tracer=$!
    while [[ ! -s $trace ]]; do
        kill -0 "$tracer"
        sleep 0.05
    done
    "$@" python3 -c "$program" "$pagerfs" "$file"
    kill "$tracer"
    wait "$tracer"
    tracer=
    sed 's/^/    /' "$trace"
}

# The files are made under one mount and used under the next, so that none is in a cache.
make_files() {
    local name

    mount_with defaults
    mkdir -p "$mnt/demo"
    for name in page-cache direct passthrough; do
        rm -f "$mnt/demo/$name"
        head -c 16384 /dev/urandom >"$mnt/demo/$name"
    done
    "$pagerfs" attr +dax "$mnt/demo/direct" "$mnt/demo/passthrough"
}

is_mounted || mkdir -p "$mnt"
[[ -d $volume ]] || "$pagerfs" mkfs "$volume"
make_files

# Without the pool every reservation is a request of its own, and shows in the trace.
mount_with nopool
cat <<'END'

A program maps a file of four pages, stores into the third, and syncs. In the traces, DIRTY asks
for space, OP_DIRTY says that it is reserved, and the page is clean again at WRITEBACK_END.

1. Through the kernel's page cache. Space is reserved when the kernel hands the page over.
END
show_store "$mnt/demo/page-cache"

echo
echo "2. Under 'pagerfs run', where Linux allows it: the store itself waits for the reservation."
show_store "$mnt/demo/direct" "$pagerfs" run --

echo
echo "3. With -o passthrough, where allowed: space is reserved at open, and fsync finds the store."
mount_with nopool,passthrough
show_store "$mnt/demo/passthrough"

mount_with defaults
printf '\n%s is mounted on %s.\n' "$volume" "$mnt"
printf '  Watch it:    %q stats --watch %q\n' "$pagerfs" "$mnt"
printf '  Unmount it:  %q umount %q\n' "$pagerfs" "$mnt"
